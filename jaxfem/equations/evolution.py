"""inertia d²u/dt² + capacity du/dt + s - div F = f."""

from typing import Any, Literal, Unpack, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfem.base.checks import Numbers, require_choice, require_count
from jaxfem.base.closure import Closure, trace
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import epsilon, is_traced, opaque, real
from jaxfem.base.warn import FLOAT64, warn
from jaxfem.equations.clock import Clock, state_clock
from jaxfem.equations.diagnosis import diagnose
from jaxfem.equations.fallback import choose_solver, with_fallback
from jaxfem.equations.projection import initial_values
from jaxfem.equations.recording import record
from jaxfem.equations.steady import CommonArguments
from jaxfem.equations.stepping import METHODS, Plan, State, Stepper
from jaxfem.linear.verdict import Info, Status, contained_solve, nan_unless_converged, result_or_raise, verdict
from jaxfem.problem.problem import Problem
from jaxfem.problem.statement import state_problem
from jaxfem.reference.quadrature import Quadrature
from jaxfem.solvers.presets import SolverChoice
from jaxfem.solvers.solve import Options
from jaxfem.spaces.quadrature_points import choose_rule
from jaxfem.spaces.remainders import COARSE
from jaxfem.spaces.space import Space
from jaxfem.terms.coefficients import Coefficient, Coefficients, Form, Loads
from jaxfem.terms.conditions import Conditions, Dirichlet, Electrode, Neumann, Robin, listed_conditions
from jaxfem.terms.in_time import at_time, changes_in_time

MethodName = Literal["sdirk2", "backward_euler", "midpoint"]


class _Arguments(CommonArguments, total=False):
    capacity: Coefficient | None
    p: Coefficient
    q: Coefficient | None
    f: Loads | None
    form: Form | None
    coefficients: Coefficients | None
    inertia: Coefficient | None
    v0: Coefficient | None
    at: Numbers | None
    method: MethodName | None
    max_steps: int


@overload
def evolve(
    V: Space, u0: Coefficient, times: Numbers, *, return_info: Literal[False] = False, **arguments: Unpack[_Arguments]
) -> Array: ...
@overload
def evolve(
    V: Space, u0: Coefficient, times: Numbers, *, return_info: Literal[True], **arguments: Unpack[_Arguments]
) -> tuple[Array, Info]: ...
@overload
def evolve(
    V: Space, u0: Coefficient, times: Numbers, *, return_info: bool, **arguments: Unpack[_Arguments]
) -> Array | tuple[Array, Info]: ...
@standard_promotion
def evolve(
    V: Space,
    u0: Coefficient,
    times: Numbers,
    *,
    capacity: Coefficient | None = None,
    p: Coefficient = 1.0,
    q: Coefficient | None = None,
    f: Loads | None = None,
    bcs: Conditions = None,
    form: Form | None = None,
    coefficients: Coefficients | None = None,
    inertia: Coefficient | None = None,
    v0: Coefficient | None = None,
    at: Numbers | None = None,
    method: MethodName | None = None,
    quadrature: Quadrature | None = None,
    solver: SolverChoice | None = None,
    tol: ArrayLike | None = None,
    max_iterations: ArrayLike | None = None,
    max_steps: int = 50,
    return_info: bool = False,
) -> Array | tuple[Array, Info]:
    """Solve capacity du/dt - div(p grad u) + q u = f, with one step from each of `times` to the next.

    The result is u at all of them, (times, n_dofs), u0 first. Any coefficient or boundary value may be `InTime`.
    Other options are as for `solve`, or with a form, as for `solve_form`.

    Args:
        u0: nodal values, or any coefficient, which is interpolated.
        capacity: 1 by default, or with inertia 0. It then damps.
        form, coefficients: a weak form in place of p and q. Newton's method solves each stage, in up to `max_steps`.
        inertia: adds inertia d²u/dt². `v0` is then du/dt at the start, and zero by default.
        at: return u at these times only. They may lie between the steps.
        method: "sdirk2" (second order, L-stable), "backward_euler", or "midpoint" (second order, keeps energy).
            The default is "sdirk2", or with inertia "midpoint".
    """
    rule, max_steps = choose_rule(V, quadrature), min(require_count(max_steps, "max_steps"), 2**30)
    if inertia is None and v0 is not None:
        raise TypeError("v0 is the velocity of an equation of second order in time. Pass inertia= as well.")
    default_method = "sdirk2" if inertia is None else "midpoint"
    scheme = METHODS[require_choice(default_method if method is None else method, METHODS, "method")]
    capacity = 1.0 if capacity is None and inertia is None else capacity
    data = dict(p=p, q=q, coefficients=coefficients, f=f, bcs=bcs, capacity=capacity, inertia=inertia)  # noqa: C408
    clock, even = state_clock(times, at)
    start = initial_values(V, u0), None if inertia is None else initial_values(V, 0.0 if v0 is None else v0, "v0")

    def problem_at(t: Array) -> Problem:
        return replace(state_problem(V, rule, form=form, **at_time(data, t)).assembled(), V=None)

    plan, traced = Plan(scheme, even, _changing(V, data)), trace(problem_at, jax.ShapeDtypeStruct((), real()))
    if plan.changing and not is_traced(clock) and epsilon() * abs(clock.start) > COARSE * clock.elapsed[-1]:
        warn(f"{real()} is too coarse for InTime's t, which starts so late: {FLOAT64}. Or count from the start.")

    def run(choice: SolverChoice) -> tuple[Array, Info]:
        options = choose_solver(V, choice, tol, max_iterations)
        return step_through(V, traced, start, clock, options, max_steps, plan=plan)

    history, info = with_fallback(run, solver, "cg" if form is None else "auto", max_iterations)
    return result_or_raise(history, info, return_info)


@jax.jit(static_argnames="plan")
@contained_solve
def step_through(
    V: Space,
    problem_at: Closure,
    start: tuple[Array, Array | None],
    clock: Clock,
    options: Options,
    max_steps: int,
    *,
    plan: Plan,
) -> tuple[Array, Info]:
    stepper, (u, velocity) = Stepper(opaque(V), problem_at, clock, plan, options, max_steps), start
    single = u.dtype == np.float32
    first = State(u, stepper.zeros if single else None, velocity, verdict(Status.CONVERGED, jnp.zeros((), u.dtype)))
    history, end = record(stepper.advance, first, clock)
    info = end.info.unless_finite(history)
    if single:
        lost = stepper.lost_to_rounding(u, end.u)
        info = info.overruled(info.converged & lost, Status.LOST_TO_ROUNDING)
    shape = *(clock.elapsed if clock.at is None else clock.at).shape, V.n_dofs, *V.value_shape
    return nan_unless_converged(history, info).reshape(shape), diagnose(stepper.first, info)


def _changing(V: Space, data: dict[str, Any]) -> tuple[str, ...]:
    """The fields of the problem that change in time."""
    conditions = [condition for _, condition in listed_conditions(V, data["bcs"])]

    def of_kind(kind: Any, name: str) -> list[Any]:
        return [getattr(condition, name) for condition in conditions if isinstance(condition, kind)]

    impedances = of_kind(Electrode, "impedance")
    sources = {
        "terms": (data["p"], data["q"], data["coefficients"], of_kind(Robin, "alpha"), impedances),
        "loads": (data["f"], of_kind(Neumann | Robin, "g")),
        "constraints": (of_kind(Dirichlet, "value"), of_kind(Electrode, "current"), impedances),
        "capacity": data["capacity"],
        "inertia": data["inertia"],
    }
    return tuple(name for name, source in sources.items() if changes_in_time(source))
