"""The electrodes' potentials."""

from jax import Array
from jax.typing import ArrayLike

from jaxfem.base.arrays import segment_sum, unstack
from jaxfem.base.checks import require_numbers
from jaxfem.base.drivers import compiled
from jaxfem.base.tracing import opaque
from jaxfem.problem.electrodes import electrode_values
from jaxfem.problem.term import Domain
from jaxfem.reference.quadrature import Quadrature
from jaxfem.spaces.basis import field_values
from jaxfem.spaces.geometry import cell_geometry
from jaxfem.spaces.quadrature_points import choose_rule
from jaxfem.spaces.size import in_numpy_if_small
from jaxfem.spaces.space import Space, nodal_values
from jaxfem.terms.conditions import Conditions, listed_conditions


@in_numpy_if_small
def potentials(V: Space, u: ArrayLike, bcs: Conditions, *, quadrature: Quadrature | None = None) -> dict[str, Array]:
    """Each `Electrode`'s potential by name, in the order of `bcs`, given the conditions with which u was solved.

    Example:
        >>> V = fem.lagrange(fem.interval(0, 1, 4), degree=2)
        >>> bcs = {"left": fem.Dirichlet(0.0), "right": fem.Electrode(2.0, impedance=0.5)}
        >>> print(f"{fem.potentials(V, fem.solve(V, bcs=bcs), bcs)['right']:.4f}")
        3.0000
    """
    values, rule = nodal_values(V, u, numbers=require_numbers), choose_rule(V, quadrature)
    names, currents, impedances = electrode_values(V, listed_conditions(V, bcs), require_numbers)
    if not names:
        raise ValueError("bcs holds no Electrode, so there is no potential. Pass the bcs with which u was solved.")
    return dict(zip(names, _potentials(V, values[:, 0], currents, impedances, domain=Domain(rule, names))))


@compiled
def _potentials(V: Space, u: Array, currents: Array, impedances: Array, *, domain: Domain) -> tuple[Array, ...]:
    """The average of u + impedance p du/dn over each."""
    V = opaque(V)
    points, owners = domain.points(V), domain.owners(V)
    weights = cell_geometry(V, points).weights(points)
    areas, integrals = (
        segment_sum(part.sum(0), owners, len(currents)) for part in (weights, weights * field_values(V, points, u))
    )
    return unstack((integrals + impedances * currents) / areas)
