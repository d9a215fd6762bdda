"""inertia d²u/dt² + capacity du/dt + s - div F = f."""

import functools
from collections.abc import Mapping
from typing import Any, Literal, Unpack, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfem.base.checks import Numbers, is_number, require_choice
from jaxfem.base.closure import Closure, trace
from jaxfem.base.drivers import compiled
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import epsilon, is_traced, opaque, real, under_transformation
from jaxfem.base.warn import FLOAT64, warn
from jaxfem.equations.clock import Clock, state_clock
from jaxfem.equations.diagnosis import diagnose
from jaxfem.equations.elasticity import is_definite
from jaxfem.equations.fallback import choose_solver, default_solver, with_fallback
from jaxfem.equations.newton import step_limit
from jaxfem.equations.projection import initial_values
from jaxfem.equations.recording import record
from jaxfem.equations.steady import CommonArguments
from jaxfem.equations.stepping import METHODS, Method, Plan, State, Stepper
from jaxfem.linear.verdict import Info, Status, contained_solve, nan_unless_converged, result_or_raise, verdict
from jaxfem.problem.forms import WeakForm
from jaxfem.problem.problem import Problem
from jaxfem.problem.statement import same_space, state_problem, without_flux
from jaxfem.problem.term import Domain
from jaxfem.reference.quadrature import Quadrature
from jaxfem.solvers.presets import SolverChoice
from jaxfem.solvers.solve import Options
from jaxfem.spaces.fields import ByField, Fields, Solved, Spaces, finest, from_vector, has_complex, to_vector
from jaxfem.spaces.quadrature_points import choose_rule
from jaxfem.spaces.remainders import COARSE
from jaxfem.spaces.size import in_numpy_if_small
from jaxfem.spaces.space import Space
from jaxfem.terms.coefficients import Coefficient, Coefficients, Facets, Form, InTime, Loads
from jaxfem.terms.conditions import Conditions, Dirichlet, Electrode, Neumann, Robin, listed_conditions
from jaxfem.terms.sampling import Sampler
from jaxfem.terms.substitution import at_time, holds

MethodName = Literal["sdirk2", "backward_euler", "midpoint"]
MASSES = ("capacity", "inertia")


class _Arguments(CommonArguments, total=False):
    capacity: Coefficient | None
    p: Coefficient
    q: Coefficient | None
    f: Loads | None
    form: Form | None
    facets: Facets | None
    coefficients: Coefficients | None
    inertia: Coefficient | None
    v0: Coefficient | None
    at: Numbers | None
    method: MethodName | None
    max_steps: int


class _ByField(CommonArguments, total=False):
    capacity: Any
    f: ByField
    form: Form
    facets: Facets | None
    coefficients: Coefficients | None
    inertia: Any
    v0: ByField
    at: Numbers | None
    method: MethodName | None
    max_steps: int
    mean: ByField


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
    V: Mapping[str, Space],
    u0: Any,
    times: Numbers,
    *,
    return_info: Literal[False] = False,
    **arguments: Unpack[_ByField],
) -> dict[str, Array]: ...
@overload
def evolve(
    V: Mapping[str, Space], u0: Any, times: Numbers, *, return_info: Literal[True], **arguments: Unpack[_ByField]
) -> tuple[dict[str, Array], Info]: ...
@overload
def evolve(
    V: Space, u0: Coefficient, times: Numbers, *, return_info: bool, **arguments: Unpack[_Arguments]
) -> Array | tuple[Array, Info]: ...
@standard_promotion
def evolve(
    V: Spaces,
    u0: Coefficient,
    times: Numbers,
    *,
    capacity: Coefficient | None = None,
    p: Coefficient = 1.0,
    q: Coefficient | None = None,
    f: Loads | None = None,
    bcs: Conditions = None,
    form: Form | None = None,
    facets: Facets | None = None,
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
    mean: Mapping[str, ArrayLike] | None = None,
    return_info: bool = False,
) -> Any:
    """Solve capacity du/dt - div(p grad u) + q u = f, with one step from each of `times` to the next.

    The result is u at all of them, (times, n_dofs), u0 first. Any coefficient or boundary value may be `InTime`.
    Other options are as for `solve`, or with a form, as for `solve_form`.

    V may be a dict of spaces, as there. `capacity` and `inertia` are then dicts by field, which may leave some out. Or
    they are a linear function `(u, du, x, **coefficients)` that gives each field's mass, as a dict. It is applied to
    the rates of u and du, so a coefficient c that is `InTime` gives c du/dt there too, and not d(c u)/dt.

    Args:
        u0: nodal values, or any coefficient, which is interpolated.
        capacity: 1 by default, or with inertia 0. It then damps.
        form, facets, coefficients: a weak form in place of p and q. Newton's method solves each stage, in up to
            `max_steps`.
        inertia: adds inertia d²u/dt². `v0` is then du/dt at the start, and zero by default.
        at: return u at these times only. They may lie between the steps.
        method: "sdirk2" (second order, L-stable), "backward_euler", or "midpoint" (second order, keeps energy).
            The default is "sdirk2", or with inertia "midpoint".
        mean: with a dict of spaces, the average of a field with no capacity that nothing else fixes.

    Example:
        >>> V = fem.lagrange(fem.interval(0, 1, 4), degree=2)
        >>> history = fem.evolve(V, 1.0, jnp.linspace(0, 1, 101), q=1.0)
        >>> print(f"{history[-1, 0]:.4f}")
        0.3679
    """
    rule, max_steps = choose_rule(finest(V), quadrature), step_limit(max_steps)
    if inertia is None and v0 is not None:
        raise TypeError("v0 is the velocity of an equation of second order in time. Pass inertia= as well.")
    data = dict(p=p, q=q, coefficients=coefficients, f=f, bcs=bcs, capacity=capacity, inertia=inertia)  # noqa: C408
    data["capacity"], (clock, even) = 1.0 if capacity is None and inertia is None else capacity, state_clock(times, at)
    if isinstance(V, Mapping):
        data |= {name: dict.fromkeys(V, data[name]) for name in MASSES if is_number(data[name])}
        data["mean"] = mean
    elif mean is not None:
        raise TypeError("mean is for one of several fields, such as a pressure. With one, u0 sets the level of u.")

    given = initial_values(V, u0), None if inertia is None else initial_values(V, 0.0 if v0 is None else v0, "v0")
    seen: list[Any] = []

    def problem_at(t: Array) -> Problem:
        problem = state_problem(V, rule, is_complex=has_complex(given), form=form, facets=facets, **at_time(data, t))
        # Only the stated problem shows its space and which fields have a mass. It is stated just once, as it is traced.
        massless = _massless_fields(problem, list(mean or ()), by_default=capacity is None and inertia is None)
        seen.extend([massless, same_space(problem)])
        return replace(problem.assembled(), V=None)

    traced, (massless, rebuilt) = trace(problem_at, jax.ShapeDtypeStruct((), real())), seen
    solved = rebuilt(V)
    start = tuple(None if own is None else to_vector(V, solved, own, what) for own, what in zip(given, ("u0", "v0")))
    _warn_if_negative(V, rule, data, clock)
    plan = Plan(_method(method, inertia is not None, massless), even, _changing(V, data))
    if plan.changing and not is_traced(clock) and epsilon() * abs(clock.start) > COARSE * clock.elapsed[-1]:
        warn(f"{real()} is too coarse for InTime's t, which starts so late: {FLOAT64}. Or count from the start.")

    definite = not facets and not solved.is_complex and is_definite(V, form, bcs)

    def run(choice: SolverChoice) -> tuple[Array, Info]:
        options = choose_solver(solved, choice, tol, max_iterations, definite)
        return step_through(solved, traced, start, clock, options, max_steps, plan=plan)

    history, info = with_fallback(run, solver, default_solver(solved, "cg" if form is None else "auto"), max_iterations)
    return result_or_raise(from_vector(V, solved, history), info, return_info)


@functools.partial(compiled, within=contained_solve)
def step_through(
    V: Solved,
    problem_at: Closure,
    start: tuple[Any, ...],
    clock: Clock,
    options: Options,
    max_steps: int,
    *,
    plan: Plan,
) -> tuple[Array, Info]:
    stepper, (u, velocity) = Stepper(opaque(V), problem_at, clock, plan, options, max_steps), start
    single = u.dtype == np.float32
    first = State(u, stepper.zeros if single else None, velocity, verdict(Status.CONVERGED, jnp.zeros((), u.dtype)))
    first = first._replace(basis=None if stepper.even_steps is None else stepper.even_steps.no_history())
    history, end = record(stepper.advance, first, clock)
    info = end.info.unless_finite(history)
    if single:
        lost = stepper.lost_to_rounding(u, end.u)
        info = info.overruled(info.converged & lost, Status.LOST_TO_ROUNDING)
    shape = *(clock.elapsed if clock.at is None else clock.at).shape, V.n_dofs, *V.value_shape
    return nan_unless_converged(history, info).reshape(shape), diagnose(stepper.first, info)


def _warn_if_negative(V: Spaces, rule: Quadrature, data: dict[str, Any], clock: Clock) -> None:
    """Time then runs backwards for diffusion, and implicit steps hide that the solution has no bound."""
    for name in (*MASSES, "p") if is_number(data["p"]) else MASSES:
        given = data[name] if isinstance(V, Space) or isinstance(data[name], Mapping) else None
        for field, W in [(None, V)] if isinstance(V, Space) else V.items():
            mass = given if field is None else (given or {}).get(field)
            what = name if field is None else f"{name}[{field!r}]"
            if mass is not None and _least(W, mass, what, rule, clock) < 0:
                warn(
                    f"{what} is negative somewhere, so the equation may be unstable, and the steps may hide that "
                    "behind plausible values. Check its sign."
                )


def _least(V: Space, mass: Any, what: str, rule: Quadrature, clock: Clock) -> float:
    """Zero for one that is not known. One that changes is tried at a few times."""
    if is_traced(mass) or under_transformation() and not is_number(mass):
        return 0.0
    return _least_real(mass) if is_number(mass) else _least_sampled(V, mass, what, rule, clock)


def _least_real(values: Any) -> float:
    """Complex ones have no sign."""
    return 0.0 if np.iscomplexobj(values) else float(np.asarray(values).min())


@in_numpy_if_small
def _least_sampled(V: Space, mass: Any, what: str, rule: Quadrature, clock: Clock) -> float:
    times = np.asarray(clock.start) + np.linspace(0, np.asarray(clock.elapsed)[-1], 9 if holds(mass, InTime) else 1)
    sample = Sampler(V, Domain(rule).points(V), any_numbers=True)
    return min(_least_real(sample(at_time(mass, jnp.asarray(t)), what)) for t in times)


def _massless_fields(problem: Problem, with_mean: list[str], by_default: bool) -> list[str]:
    """The fields whose equations have no derivative in time."""
    V, form = problem.V, problem.terms[0]
    if not isinstance(V, Fields) or not isinstance(form, WeakForm):
        return []
    masses = [mass.given()[0] for mass in (problem.capacity, problem.inertia) if isinstance(mass, WeakForm)]
    massless = [name for k, name in enumerate(V.spaces) if not any(k in mass for mass in masses)]
    if stored := [name for name in with_mean if name not in massless]:
        raise ValueError(f"{stored[0]!r} has a capacity, so u0 sets its level. Leave it out of capacity, or of mean.")
    if by_default and (local := without_flux(problem)):
        warn(
            f"every field has capacity 1 by default, {local[0]!r} too. If it is a pressure, pass capacity= without it."
        )
    return massless


def _method(name: str | None, has_inertia: bool, massless: list[str]) -> Method:
    default = "midpoint" if has_inertia and not massless else "sdirk2"
    if name == "midpoint" and massless:
        raise ValueError(f'{massless[0]!r} has no capacity, so "midpoint" would let it oscillate. Use "sdirk2".')
    return METHODS[require_choice(default if name is None else name, METHODS, "method")]


def _changing(V: Spaces, data: dict[str, Any]) -> tuple[str, ...]:
    """The parts of the problem that change in time."""
    given = (
        [(V, data["bcs"])] if isinstance(V, Space) else [(V[name], bcs) for name, bcs in (data["bcs"] or {}).items()]
    )
    conditions = [condition for W, bcs in given for _, condition in listed_conditions(W, bcs)]

    def of_kind(kind: Any, name: str) -> list[Any]:
        return [getattr(condition, name) for condition in conditions if isinstance(condition, kind)]

    impedances = of_kind(Electrode, "impedance")
    sources = {
        "terms": (data["p"], data["q"], data["coefficients"], of_kind(Robin, "alpha"), impedances),
        "loads": (data["f"], of_kind(Neumann | Robin, "g")),
        "constraints": (of_kind(Dirichlet, "value"), of_kind(Electrode, "current"), impedances, data.get("mean")),
        # With a dict of spaces, a mass that is a function takes the coefficients.
        **{name: data["coefficients"] if "mean" in data and callable(data[name]) else data[name] for name in MASSES},
    }
    return tuple(name for name, source in sources.items() if holds(source, InTime))
