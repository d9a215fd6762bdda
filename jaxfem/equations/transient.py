"""From the arguments of a problem in time to a `Run`, and the compiled program that takes its steps."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfem.base.checks import is_number, require_choice
from jaxfem.base.closure import Closure, trace
from jaxfem.base.drivers import compiled
from jaxfem.base.linearity import varying_results
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import epsilon, is_traced, nan_unless, opaque, real, under_transformation
from jaxfem.base.warn import FLOAT64, warn
from jaxfem.equations.chosen_steps import record_chosen
from jaxfem.equations.clock import Clock, state_clock
from jaxfem.equations.diagnosis import diagnose
from jaxfem.equations.elasticity import is_definite
from jaxfem.equations.fallback import DOUBTFUL, choose_solver, default_solver, with_fallback
from jaxfem.equations.newton import MAX_STEPS, step_limit
from jaxfem.equations.projection import initial_values
from jaxfem.equations.recording import record
from jaxfem.equations.step_tolerance import TOLERANCES
from jaxfem.equations.stepping import METHODS, Method, Plan, Run, Stepper
from jaxfem.linear.settings import default_tolerance
from jaxfem.linear.verdict import Info, Status, contained_solve, nan_unless_converged
from jaxfem.problem.forms import WeakForm
from jaxfem.problem.problem import Problem
from jaxfem.problem.statement import same_space, state_problem, without_flux
from jaxfem.problem.term import Domain
from jaxfem.problem.velocity import tilt_follows_u
from jaxfem.reference.quadrature import Quadrature
from jaxfem.solvers.presets import SolverChoice, quicker_than_host
from jaxfem.solvers.solve import Options
from jaxfem.spaces.fields import Fields, Solved, Spaces, finest, from_vector, grouping_of, has_complex, to_vector
from jaxfem.spaces.quadrature_points import choose_rule
from jaxfem.spaces.remainders import COARSE
from jaxfem.spaces.size import in_numpy_if_small
from jaxfem.spaces.space import Space
from jaxfem.terms.coefficients import InTime, PerPoint
from jaxfem.terms.sampling import Sampler
from jaxfem.terms.substitution import at_time, holds

MASSES = ("capacity", "inertia")
# Newton's method moves a sharp front by about one quadrature point a step.
STORAGE_STEPS = 1000


class Transient:
    """A problem in time, stated once. `data` holds the arguments of `state_problem`, which may be `InTime`."""

    def __init__(
        self,
        V: Spaces,
        u0: Any,
        times: Any,
        data: dict[str, Any],
        quadrature: Quadrature | None,
        v0: Any = None,
        at: Any = None,
        method: str | None = None,
        step_tol: Any = None,
    ) -> None:
        by_default = all(data[name] is None for name in (*MASSES, "storage"))
        data, has_inertia = _completed(V, data, v0, by_default), data["inertia"] is not None
        # What is stored is then conserved as `integrate` measures it.
        extra = int(data["storage"] is not None and not holds(data, PerPoint))
        self.V, self.data, self.rule = V, data, choose_rule(finest(V), quadrature, extra)
        self.clock, even = state_clock(times, at)
        given = initial_values(V, u0), initial_values(V, 0.0 if v0 is None else v0, "v0") if has_inertia else None
        self.is_complex = has_complex(given)
        seen: list[Any] = []

        def problem_at(t: Array, around: Array | None) -> Problem:
            problem = self.stated(t, None if around is None else lambda _: around)
            # Only the stated problem shows these things. It is stated as it is traced, which is mostly just once.
            massless = _massless_fields(problem, list(data["mean"] or ()), by_default)
            linear = problem.linear and problem.storage is None
            seen[:] = massless, same_space(problem), tilt_follows_u(problem), _is_symmetric(problem), linear
            return replace(problem.assembled(), V=None)

        self.problem_at = trace(problem_at, time := jax.ShapeDtypeStruct((), real()), None)
        massless, rebuilt, lagged, self.symmetric, self.linear = seen
        self.solved = rebuilt(V)
        self.u = to_vector(V, self.solved, given[0], "u0")
        self.velocity = to_vector(V, self.solved, given[1], "v0") if has_inertia else None
        if lagged:
            self.problem_at = trace(problem_at, time, self.u)
        _warn_if_negative(V, self.rule, data, self.clock)
        fields = self.solved.spaces.items() if isinstance(self.solved, Fields) else [("", self.solved)]
        flags, chosen = tuple(name in massless for name, W in fields for _ in range(W.width)), step_tol is not None
        stages = _method(method, has_inertia, massless)
        self.plan = Plan(stages, even and not chosen, chosen, _changing(self.problem_at), lagged, flags)
        self.step_tol = _checked(step_tol, stages) if chosen else None
        late = not is_traced(self.clock) and epsilon() * abs(self.clock.start) > COARSE * self.clock.elapsed[-1]
        if self.plan.changing and late:
            warn(f"{real()} is too coarse for InTime's t, which starts so late: {FLOAT64}. Or count from the start.")

    def stated(self, t: Array, around: Callable[[Solved], Array] | None = None) -> Problem:
        given = {name: self.data[name] for name in ("form", "facets", "storage")}
        return state_problem(
            self.V, self.rule, is_complex=self.is_complex, around=around, **at_time(self.data, t) | given
        )

    def run(
        self, solver: SolverChoice | None, tol: Any, max_iterations: Any, max_steps: int | None, observer: Any = None
    ) -> tuple[Any, Any, Info]:
        """u as users hold it, the integrals of the observer's results over each step, and the verdict."""
        V, solved, data = self.V, self.solved, self.data
        usual = MAX_STEPS if data["storage"] is None else STORAGE_STEPS
        limit = step_limit(usual if max_steps is None else max_steps)
        definite = self.symmetric and not solved.is_complex and is_definite(V, data["form"], data["bcs"])
        stages = (len(self.clock.elapsed) - 1) * len(self.plan.method.times)

        def run(choice: SolverChoice) -> tuple[Any, Info]:
            options = choose_solver(solved, choice, tol, max_iterations, definite)
            if choice == "direct" and (factors := quicker_than_host(solved.layout, solved.width, stages, self.linear)):
                result, info = stepped(replace(options, solver=factors))
                # These factors pivot less, so where it can be, a failure is tried again.
                if is_traced(info) or int(info.status) not in DOUBTFUL:
                    return result, info
            return stepped(options)

        def stepped(options: Options) -> tuple[Any, Info]:
            if self.plan.chosen:
                options = replace(options, solver=options.solver.for_changing_matrices())
            parts = self.clock, options, limit, self.step_tol, observer, self.plan
            return step_through(Run(solved, self.problem_at, self.u, self.velocity, *parts))

        default = default_solver(solved, "cg" if data["form"] is None and self.symmetric else "auto", data["velocity"])
        (history, observed), info = with_fallback(run, solver, default, max_iterations)
        return from_vector(V, solved, history), observed, info


@functools.partial(compiled, within=contained_solve)
def step_through(run: Run) -> tuple[Any, Info]:
    run = replace(run, V=opaque(run.V))
    V, clock, stepper = run.V, run.clock, Stepper(run)
    (history, observed), info = record_chosen(run) if run.plan.chosen else record(stepper)
    info = info.unless_finite(history)
    if run.u.dtype == np.float32:
        lost = stepper.first.lost_to_rounding(run.u, history[-1 if clock.at is None else jnp.argmax(clock.at)])
        info = info.overruled(info.converged & lost, Status.LOST_TO_ROUNDING)
    history = history.reshape(*(clock.elapsed if clock.at is None else clock.at).shape, V.n_dofs, *V.value_shape)
    return jax.tree.map(lambda x: nan_unless_converged(x, info), (history, observed)), diagnose(stepper.first, info)


def _completed(V: Spaces, data: dict[str, Any], v0: Any, by_default: bool) -> dict[str, Any]:
    if data["inertia"] is None and v0 is not None:
        raise TypeError("v0 is the velocity of an equation of second order in time. Pass inertia= as well.")
    if data["storage"] is not None and any(data[name] is not None for name in MASSES):
        raise TypeError(
            "storage takes the place of capacity, and cannot go with inertia. Write a capacity c into it as c * u."
        )
    data = data | {"capacity": 1.0} if by_default else data
    if isinstance(V, Mapping):
        return data | {name: dict.fromkeys(V, data[name]) for name in MASSES if is_number(data[name])}
    if data["mean"] is not None:
        raise TypeError("mean is for one of several fields, such as a pressure. With one, u0 sets the level of u.")
    return data


def _checked(step_tol: Any, method: Method) -> Any:
    least = (TOLERANCES * default_tolerance()) ** (method.order / 2)
    if is_traced(step_tol):
        return nan_unless((step_tol > 0) & (step_tol < 1), step_tol)
    if np.ndim(step_tol) or isinstance(step_tol, str) or not 0 < step_tol < 1:
        raise ValueError(f"step_tol is relative, so it must lie between 0 and 1, but it is {step_tol!r}.")
    if step_tol < least:
        warn(f"in {real()}, this method's steps cannot be chosen for an error below {least:.0e}, so that is the aim.")
    return float(step_tol)


def _is_symmetric(problem: Problem) -> bool:
    """Whether facets, a velocity and a storage are known to leave a symmetric matrix so."""
    storage, terms = problem.storage, problem.terms
    plain = storage is None or len(grouping_of(problem.V)) == 1 and not storage.function.reads(1)
    added = (isinstance(term, WeakForm) or getattr(term, "transport", None) for term in terms[1:])
    return plain and not any(added) and not getattr(terms[0], "transport", None)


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
    V, masses = problem.V, (problem.capacity, problem.inertia, problem.storage)
    if not isinstance(V, Fields):
        return []
    stored = set().union(*(mass.given()[0] for mass in masses if isinstance(mass, WeakForm)))
    massless = [name for k, name in enumerate(V.spaces) if k not in stored]
    if held := [name for name in with_mean if name not in massless]:
        raise ValueError(f"{held[0]!r} has a capacity, so u0 sets its level. Leave it out of capacity, or of mean.")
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


def _changing(problem_at: Closure) -> tuple[str, ...]:
    """The parts of the problem that change from step to step. An electrode's impedance is in the matrix too."""
    flags = varying_results(problem_at)
    parts = {name: getattr(flags, name) for name in ("loads", "constraints", *MASSES, "storage")}
    parts["terms"] = flags.terms, [border.matrix for border in flags.constraints.borders]
    return tuple(name for name, part in parts.items() if any(jax.tree.leaves(part)))
