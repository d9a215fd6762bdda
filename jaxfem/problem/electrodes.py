"""From `Electrode` conditions to the arrays that the solvers border the matrix with."""

from typing import Any

import numpy as np
from jax import Array

from jaxfem.base.arrays import take
from jaxfem.base.checks import require_numbers, require_real
from jaxfem.base.drivers import at, compiled, xp
from jaxfem.base.tracing import as_pairs, is_traced, nan_unless, opaque, real
from jaxfem.linear.electrodes import Electrodes
from jaxfem.problem.diffusion import Diffusion
from jaxfem.problem.term import Domain
from jaxfem.reference.quadrature import Quadrature
from jaxfem.spaces.space import Space
from jaxfem.sparsity.components import for_components
from jaxfem.terms.coefficients import InTime
from jaxfem.terms.conditions import Condition, Electrode


def state_electrodes(
    V: Space, rule: Quadrature, conditions: list[tuple[str, Condition]], free: Array
) -> Electrodes | None:
    if not any(isinstance(condition, Electrode) for _, condition in conditions):
        return None
    names, currents, impedances = electrode_values(V, conditions, require_numbers if V.is_complex else require_real)
    electrodes, shorted = _electrodes(V, currents, impedances, free, domain=Domain(rule, names))
    if not is_traced(shorted) and np.any(shorted):
        raise ValueError(
            f"the electrode on {names[np.argmax(shorted)]!r} has no impedance, and shares a node with another such "
            "electrode or with a Dirichlet part, which shorts it. Leave a gap between them, or give it an impedance."
        )
    return electrodes


def electrode_values(
    V: Space, conditions: list[tuple[str, Condition]], numbers: Any
) -> tuple[tuple[str, ...], Array, Array]:
    """The electrodes' names, currents and impedances."""
    parts = [(name, condition) for name, condition in conditions if isinstance(condition, Electrode)]
    names = tuple(name for name, _ in parts)
    if names and (V.components or 1) > 1:
        raise ValueError(
            f"the Electrode on {names[0]!r} is for a scalar field, but this space has {V.components} components."
        )
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"the boundary {twice[0]!r} has two electrodes. Give it one, with the sum of their currents.")
    currents = [_number(part.current, f"the current on {name!r}") for name, part in parts]
    impedances = [_number(part.impedance, f"the impedance on {name!r}") for name, part in parts]
    for name, impedance in zip(names, impedances):
        if not is_traced(impedance) and not (np.real(impedance) >= 0 and np.isfinite(impedance)):
            raise ValueError(f"the impedance on {name!r} must be finite and not negative, but it is {impedance}.")
    return names, *(numbers(values, "the electrodes") for values in (currents, impedances))  # type: ignore[return-value]


def refuse_electrodes(conditions: list[tuple[str, Condition]], call: str) -> None:
    for name, condition in conditions:
        if isinstance(condition, Electrode):
            raise TypeError(
                f"the condition on {name!r} is an Electrode, whose potential is a further unknown that {call} has no "
                "place for. Use Dirichlet or Robin there."
            )


def conductances(impedances: Array) -> Array:
    return xp.where(impedances != 0, 1 / xp.where(impedances != 0, impedances, 1), 0)


def _number(value: Any, what: str) -> Any:
    if isinstance(value, InTime):
        raise TypeError(f"{what} cannot be InTime, which only evolve takes. Pass its value at one time.")
    if not isinstance(value, int | float) and (shape := require_numbers(value, what).shape):
        raise ValueError(f"{what} must be one number, but it has shape {shape}. For many patterns, use jax.vmap.")
    return value


@compiled
def _electrodes(
    V: Space, currents: Array, impedances: Array, free: Array, *, domain: Domain
) -> tuple[Electrodes, Array]:
    """The electrodes, and which of them are shorted."""
    V, count, size = opaque(V), len(currents), V.element.size
    parts = [V.boundary(name) for name in domain.names]
    facet_owners = domain.owners(V)
    node_owners = np.repeat(np.arange(count, dtype=np.int32), [len(part.nodes) for part in parts])
    nodes = xp.concatenate([part.nodes for part in parts])
    ideal = take(impedances == 0, node_owners)
    # A node that two electrodes share belongs to the one that ties it.
    claims = at(xp.full(V.n_dofs, -1, xp.int32))[nodes].max(node_owners + count * ideal.astype(xp.int32))
    owners = xp.where(free[:, 0] & (claims >= 0), claims % count, count)
    shorted = at(xp.zeros(count, bool))[node_owners].max(ideal & (take(owners, nodes) != node_owners))
    # At zero the nodes are tied, and the slope by the impedance is lost. The root makes it NaN, and not zero.
    currents = nan_unless(~shorted & (xp.real(impedances) >= 0), currents) + 0 * xp.sqrt(impedances)
    each, pairs = conductances(impedances), tuple(np.indices((size, size)).reshape(2, -1))
    masses = Diffusion(None, xp.ones((1, 1), real()), domain).cell_entries(V, pairs).T.reshape(-1, size, size)  # type: ignore[arg-type]
    matrix = Diffusion(None, take(each, facet_owners)[None], domain).matrix(V)
    facet_nodes, tied = domain.points(V).of_cells(V.cell_nodes).T, free & (claims >= count)[:, None]
    currents, blocks = (
        as_pairs(currents).ravel() if V.is_complex else currents,
        for_components(each[:, None, None], V.width),
    )
    return Electrodes(currents, blocks, owners, tied, xp.asarray(facet_owners), facet_nodes, masses, matrix), shorted
