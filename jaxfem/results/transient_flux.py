"""The flux of a history. At the end of each stage, u solves a steady problem whose load lacks what is being stored."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfem.base.arrays import total
from jaxfem.base.checks import require_numbers
from jaxfem.base.closure import trace
from jaxfem.base.drivers import compiled
from jaxfem.base.tracing import epsilon, from_pairs, is_traced, nan_unless, real
from jaxfem.equations.stepping import Stage
from jaxfem.equations.transient import Transient
from jaxfem.linear.verdict import result_or_raise
from jaxfem.problem.boundary import named_by
from jaxfem.problem.users_forms import taken_by
from jaxfem.results.flux_checks import complain
from jaxfem.results.steady_flux import steady_flux
from jaxfem.spaces.fields import Spaces, by_field, from_vector, listed
from jaxfem.spaces.space import Space
from jaxfem.terms.coefficients import Sampled
from jaxfem.terms.conditions import all_conditions
from jaxfem.terms.substitution import at_time

# A history is that of the terms if it is this near to theirs, as a share of its range.
SAME_HISTORY = 1e-3


def first_state(V: Spaces, history: Any, times: Any) -> Any:
    def first(W: Space, values: Any) -> Array:
        values, shape = require_numbers(values, "u"), (*jnp.shape(jnp.asarray(times)), W.n_dofs, *W.value_shape)
        if values.shape != shape:
            raise ValueError(
                f"with times, u is the history at all of them, of shape {shape}, but it has shape {values.shape}. Pass "
                "what evolve returns without at=."
            )
        return values[0]

    if not isinstance(V, Mapping):
        return first(V, history)
    return {name: first(V[name], values) for name, values in by_field(V, history, "u").items()}


def transient_flux(
    transient: Transient,
    history: Any,
    name: str,
    side: str | None,
    check: bool | None,
    solving: tuple[Any, Any, Any, Any],
) -> Any:
    """The mean over each step. The stages are not in the history, so the steps are taken again from its start."""
    V, solved, data = transient.V, transient.solved, transient.data

    def flux_at(stage: Stage) -> Any:
        problem, terms = transient.stated(stage.t), at_time(data, stage.t)
        terms = {key: terms[key] for key in ("p", "q", "coefficients", "f", "bcs", "velocity")}
        pairs: list[Any] = [(problem.capacity, stage.rate), (problem.inertia, stage.acceleration)]
        rates = [mass.densities(problem.V, rate) for mass, rate in pairs if mass is not None] or [stage.storing]
        sinks = [_sink(W, [part for part in parts if part is not None]) for W, *parts in zip(listed(solved), *rates)]
        if isinstance(V, Mapping):
            loads = by_field(V, terms["f"], "f")
            terms["f"] = {key: [loads.get(key), sink] for key, sink in zip(sorted(V), sinks)}
        else:
            terms["f"] = [terms["f"], *sinks]
        terms["coefficients"] = _for_one_state(V, data, terms["coefficients"])
        u, around = (from_vector(V, solved, x.reshape(solved.n_dofs, *solved.value_shape)) for x in stage[1:3])
        terms |= {"form": data["form"], "facets": data["facets"]}
        return steady_flux(V, u, name, transient.rule, False, terms, side, around=around)

    u, velocity = transient.u, transient.velocity
    stored = jax.eval_shape(
        lambda: (own := transient.stated(transient.clock.start).storage) and own.densities(solved, u)
    )
    example = Stage(jnp.zeros((), real()), u, u, u, velocity, stored)
    again, integrals, info = transient.run(*solving, observer=trace(flux_at, example))
    result_or_raise(None, info, return_info=False)
    history, again = ([own[key] for key in history] if isinstance(V, Mapping) else [own] for own in (history, again))
    slack = 0.0 if transient.step_tol is None else transient.step_tol
    means, other = _means(integrals, transient.clock.ticks.length, list(map(jnp.asarray, history)), again, slack)
    if not is_traced(other) and other and check is not False:
        complain(check)
    return jax.tree.map(lambda mean: nan_unless(~other, mean), means) if check else means


def _for_one_state(V: Spaces, data: dict[str, Any], coefficients: Any) -> Any:
    """The coefficients without those that only a storage takes."""
    if not coefficients or data["storage"] is None:
        return coefficients
    functions = [own for own in (data["form"], *(data["facets"] or {}).values()) if own is not None]
    kept = {name for own in functions for name in taken_by(own, coefficients)}
    kept |= {name for _, condition in all_conditions(V, data["bcs"]) for name in named_by(condition, coefficients)}
    return {name: value for name, value in coefficients.items() if name in kept} or None


def _sink(V: Space, parts: list[Array]) -> Sampled | None:
    """Minus the sum of some densities (width, ..., points, cells), as a load."""
    if not parts:
        return None
    values = -total(parts)
    values = values.reshape(*V.value_shape, *values.shape[1:])
    return Sampled(lambda _: from_pairs(values, len(V.value_shape) - 1) if V.is_complex else values)


@compiled
def _means(integrals: Any, lengths: Array, history: Any, again: Any, step_tol: Any) -> tuple[Any, Array]:
    """The second result says whether the two histories differ."""

    def differ(given: Array, own: Array) -> Array:
        allowed = (SAME_HISTORY + step_tol) * jnp.abs(own - own.ravel()[0]).max() + 100 * epsilon() * jnp.abs(own).max()
        return jnp.abs(given - own).max() > allowed

    means = jax.tree.map(lambda integral: (integral.T / lengths).T, integrals)
    return means, total(jax.tree.leaves(jax.tree.map(differ, history, again)))
