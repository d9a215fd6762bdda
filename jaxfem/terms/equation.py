"""The terms of -div(p grad u) + q u = f and its conditions, sampled.

Users' functions run here, before any compiled core, so that a fresh lambda compiles nothing large.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfem.base.pytree import pytree, static
from jaxfem.base.tracing import as_real
from jaxfem.reference.quadrature import Quadrature
from jaxfem.spaces.probe import Probe, probe
from jaxfem.spaces.quadrature_points import at_nodes, in_cells, on_facets
from jaxfem.spaces.space import Space
from jaxfem.terms.coefficients import PointSources
from jaxfem.terms.conditions import Condition, Conditions, Dirichlet, Flux, Robin, listed_conditions
from jaxfem.terms.sampling import Sampler


@pytree
class Held:
    """Dirichlet values (width or 1, nodes or 1) on a boundary."""

    values: Array
    name: str = static()
    component: int | None = static()


@pytree
class Natural:
    """The flux g - alpha u on a boundary. Shapes: g (width or 1, points, facets); alpha (points, facets)."""

    alpha: Array | None
    g: Array
    name: str = static()


@pytree
class Load:
    """The density (width or 1, points, cells), if any, and point sources with strengths (points, width)."""

    density: Array | None
    sources: tuple[tuple[Probe, Array], ...]


@pytree
class Equation:
    p: Array | None
    q: Array | None
    f: Load
    held: tuple[Held, ...]
    natural: tuple[Natural, ...]
    rule: Quadrature = static()


def sample_equation(V: Space, rule: Quadrature, p: Any, q: Any, f: Any, bcs: Conditions) -> Equation:
    conditions = listed_conditions(V, bcs)
    for name, condition in conditions:
        if isinstance(condition, Flux):
            raise TypeError(f"the condition on {name!r} is a Flux, which only solve_form takes. Use Neumann or Robin.")
    sample = Sampler(V, in_cells(V, rule))
    return Equation(
        sample(p, "p", ((), (V.dim, V.dim))),
        None if q is None else sample(q, "q", elsewhere=0.0),
        sample_load(sample, f),
        *sample_conditions(V, rule, conditions),
        rule,
    )


def sample_conditions(
    V: Space, rule: Quadrature, conditions: list[tuple[str, Condition]]
) -> tuple[tuple[Held, ...], tuple[Natural, ...]]:
    """Every condition but Flux, which depends on the solution."""
    held, natural = [], []
    for name, condition in conditions:
        boundary = V.boundary(name)
        if isinstance(condition, Dirichlet):
            shapes = ((), V.value_shape) if condition.component is None else ((),)
            values = Sampler(V, at_nodes(V, boundary.homes))(condition.value, f"the value on {name!r}", shapes)
            held.append(Held(values.reshape(-1, values.shape[-1]), name, condition.component))
        elif not isinstance(condition, Flux):
            sample = Sampler(V, on_facets(V, rule, boundary.sides))
            alpha = sample(condition.alpha, f"alpha on {name!r}") if isinstance(condition, Robin) else None
            natural.append(Natural(alpha, sample_field(sample, condition.g, f"g on {name!r}"), name))
    return tuple(held), tuple(natural)


def sample_field(sample: Sampler, coefficient: Any, what: str, elsewhere: float | None = None) -> Array:
    """Something shaped like the solution, as (width or 1, points, cells)."""
    values = sample(coefficient, what, ((), sample.V.value_shape), elsewhere)
    return values.reshape(-1, *values.shape[-2:])


def sample_load(sample: Sampler, f: Any) -> Load:
    V, density, sources = sample.V, None, []
    for term in _load_terms(V, f):
        if isinstance(term, PointSources):
            sources.append(_sources(V, term))
        else:
            values = sample_field(sample, term, "f", elsewhere=0.0)
            density = values if density is None else density + values
    return Load(density, tuple(sources))


def _load_terms(V: Space, f: Any) -> list[Any]:
    if f is None:
        return []
    if not isinstance(f, list | tuple):
        return [f]
    numbers = all(isinstance(term, int | float | np.number) or getattr(term, "shape", None) == () for term in f)
    # Plain numbers, as many as the components, nodes or cells, are a vector and not terms to add.
    if numbers and len(f) > 1 and (len(f) in (V.width, V.n_dofs, V.n_cells) or len(f) > 8 or V.width > 1):
        return [f]
    return [part for term in f for part in _load_terms(V, term)]


def _sources(V: Space, sources: PointSources) -> tuple[Probe, Array]:
    located, strengths = probe(V, sources.points), as_real(sources.strengths)
    count = len(located.nodes)
    if strengths.shape not in (V.value_shape, (count, *V.value_shape)):
        raise ValueError(
            f"PointSources has {count} points, so its strengths must have shape {(count, *V.value_shape)}, "
            f"but they have shape {strengths.shape}."
        )
    return located, jnp.broadcast_to(strengths.reshape(-1, V.width), (count, V.width))
