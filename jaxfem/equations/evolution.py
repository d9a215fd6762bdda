"""capacity du/dt - div(p grad u) + q u = f."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfem.assembly.system import held_values, load_vector, operator_matrix, term_matrix
from jaxfem.base.checks import require_choice, require_real
from jaxfem.base.tracing import epsilon, is_traced, nan_unless, opaque, select, when
from jaxfem.equations.diagnosis import diagnose
from jaxfem.equations.projection import initial_values
from jaxfem.linear.settings import make_settings
from jaxfem.linear.solve import solve_linear
from jaxfem.linear.system import System, prepare
from jaxfem.linear.verdict import Info, Status, deliver, spoiled, verdict
from jaxfem.reference.quadrature import Quadrature
from jaxfem.spaces.quadrature_points import choose_rule, in_cells
from jaxfem.spaces.space import Space
from jaxfem.sparsity.layout import multiply
from jaxfem.sparsity.matrix import Matrix
from jaxfem.terms.conditions import Conditions, Robin, listed_conditions
from jaxfem.terms.equation import sample_equation
from jaxfem.terms.in_time import at_time, changes_in_time
from jaxfem.terms.sampling import Sampler

GAMMA = 1 - 0.5**0.5


class Method(NamedTuple):
    """Stages that are backward Euler steps of `share` times the step, so all have the same matrix.

    A stage ends at `times` of the way through the step, and hands on `weights` times its change.
    """

    share: float
    times: tuple[float, ...]
    weights: tuple[float, ...]


METHODS = {
    "sdirk2": Method(GAMMA, (GAMMA, 1.0), ((1 - GAMMA) / GAMMA, 1.0)),
    "backward_euler": Method(1.0, (1.0,), (1.0,)),
}


class Terms(NamedTuple):
    mass: Matrix
    stiffness: Matrix
    load: Array
    free: Array
    held: Array


def evolve(
    V: Space,
    u0: Any,
    times: Any,
    *,
    capacity: Any = 1.0,
    p: Any = 1.0,
    q: Any = None,
    f: Any = None,
    bcs: Conditions = None,
    method: str = "sdirk2",
    quadrature: Quadrature | None = None,
    solver: str = "cg",
    tol: Any = None,
    max_iterations: Any = None,
    return_info: bool = False,
) -> Any:
    """Step from each of `times` to the next, and return u at all of them, (times, n_dofs), u0 first.

    Any coefficient or boundary value may be `InTime`. Each call traces afresh, so put repeated calls
    under `jax.jit`. Other options are as for `solve`.

    Args:
        u0: nodal values, or any coefficient, which is interpolated.
        method: "sdirk2" (second order, L-stable) or "backward_euler".
    """
    scheme = METHODS[require_choice(method, METHODS, "method")]
    rule, settings = choose_rule(V, quadrature), make_settings(solver, tol, max_iterations)
    start, (times, even) = initial_values(V, u0), _checked_times(times)
    conditions = [condition for _, condition in listed_conditions(V, bcs)]
    alphas = [condition.alpha for condition in conditions if isinstance(condition, Robin)]
    sources = {"mass": capacity, "stiffness": (p, q, alphas), "load": (f, conditions), "held": conditions}
    changing = [name for name, data in sources.items() if changes_in_time(data)]

    def terms_at(V: Space, t: Array) -> Terms:
        equation = sample_equation(V, rule, *at_time((p, q, f, bcs), t))
        points = in_cells(V, rule)
        mass = term_matrix(V, points, None, Sampler(V, points)(at_time(capacity, t), "capacity"))
        load = load_vector(V, rule, equation.f, equation.natural)
        return Terms(mass, operator_matrix(V, equation), load, *held_values(V, equation.held))

    @jax.jit
    def run(V: Space, start: Array, times: Array) -> tuple[Array, Info]:
        V = opaque(V)
        first_step = (times[-1] - times[0]) / (len(times) - 1) if even else times[1] - times[0]
        first = terms_at(V, times[0] + scheme.share * first_step)

        def stage_matrix(terms: Terms, step: Array) -> Matrix:
            return terms.mass * (1 / (scheme.share * nan_unless(step > 0, step))) + terms.stiffness

        prepared = prepare(V.layout, stage_matrix(first, first_step), first.free, solver)

        def system_for(step: Array) -> System | None:
            """The set-up that both stages of a step can share, if the operator does not change in time."""
            if "mass" in changing or "stiffness" in changing:
                return None
            if even:
                return prepared
            matrix = lax.stop_gradient(stage_matrix(first, step))
            differs = ~_same_step(step, first_step, times)
            return when(differs, lambda: prepare(V.layout, matrix, first.free, solver), prepared)

        def advance(state: tuple[Array, Info], span: tuple[Array, Array]) -> tuple[tuple[Array, Info], Array]:
            step = span[1] - span[0]
            system = system_for(step)

            def stage(state: tuple[Array, Info], row: tuple[Array, Array]) -> tuple[tuple[Array, Info], None]:
                (u, so_far), (fraction, weight) = state, row
                terms = first
                if changing:
                    now = terms_at(V, span[1] - (1 - fraction) * step)
                    terms = first._replace(**{name: getattr(now, name) for name in changing})
                matrix = stage_matrix(terms, step)
                gap = jnp.where(terms.free, 0, terms.held - u)
                load = terms.load - multiply(V.layout, terms.stiffness, u) - multiply(V.layout, matrix, gap)
                change, info = solve_linear(V.layout, matrix, terms.free, load, settings, system)
                return (u + weight * (change + gap), select(so_far.converged, info, so_far)), None

            state, _ = lax.scan(stage, state, (jnp.array(scheme.times), jnp.array(scheme.weights)))
            return state, state[0]

        # The reverse pass keeps only u at each time, which is returned anyway, and solves each step again.
        fresh = start, verdict(Status.CONVERGED, jnp.zeros((), start.dtype))
        (_, info), later = lax.scan(jax.checkpoint(advance, prevent_cse=False), fresh, (times[:-1], times[1:]))
        history = jnp.concatenate([start[None], later])
        info = diagnose(V, rule, info.unless_finite(history))
        return spoiled(history, info).reshape(len(times), V.n_dofs, *V.value_shape), info

    history, info = run(V, start, times)
    return deliver(history, info, return_info)


def _same_step(step: Any, other: Any, times: Any) -> Any:
    """Equal but for the rounding of the times."""
    return abs(step - other) <= 4 * epsilon() * abs(times).max()


def _checked_times(times: Any) -> tuple[Array, bool]:
    """The times, and whether their steps are known to be even."""
    array = require_real(times, "times")
    if array.ndim != 1 or len(array) < 2:
        raise ValueError(f"times must list the start and at least one later time, but it has shape {array.shape}.")
    if is_traced(times):
        return array, False
    known = np.asarray(times, array.dtype)
    steps = np.diff(known)
    if not (steps > 0).all():
        k = int(np.argmin(steps > 0))
        raise ValueError(f"times must be strictly increasing, but {known[k]:g} is followed by {known[k + 1]:g}.")
    return array, bool(_same_step(steps, steps.mean(), known).all())
