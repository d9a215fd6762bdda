"""jaxfem fit."""

import functools
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxfem.base.drivers import can_retry
from jaxfem.base.messages import Message, message_of
from jaxfem.base.tracing import as_real
from jaxfem.cli import checkpoint
from jaxfem.cli.compilation import run_once, solve_once, starts_lean
from jaxfem.cli.data import columns_taken, read_data
from jaxfem.cli.domain import one_mesh
from jaxfem.cli.fit_report import draw, summarise
from jaxfem.cli.problem import Problem
from jaxfem.cli.report import load_matplotlib, show
from jaxfem.cli.stepping import times_through
from jaxfem.cli.unknowns import Unknowns, read_starts
from jaxfem.cli.values import read_number
from jaxfem.equations.evolution import evolve
from jaxfem.equations.fallback import with_fallback
from jaxfem.equations.steady import solve
from jaxfem.files.measurements import Measurements
from jaxfem.files.write import write
from jaxfem.inverse.estimate import Estimate
from jaxfem.inverse.least_squares import StartError, least_squares
from jaxfem.linear.verdict import Info, SolveError, Status, check, verdict
from jaxfem.mesh.mesh import Mesh
from jaxfem.plots.axes import save
from jaxfem.solvers.presets import Default, SolverChoice
from jaxfem.spaces.probe import Probe, distance_outside, locate
from jaxfem.spaces.space import Space
from jaxfem.terms.coefficients import Nodal


class Model:
    """From the unknowns to u, and to what the sensors would read."""

    def __init__(self, options: Namespace, V: Space, problem: Problem, unknowns: Unknowns, data: Measurements) -> None:
        self.V, self.problem, self.unknowns = V, problem, unknowns
        self.times = None if data.times is None else times_through(options, data.times)
        if data.times is not None:
            self.moments, self.moment_of = np.unique(data.times, return_inverse=True)
        self.work = V.n_dofs * (1 if self.times is None else len(self.times))

        def trace_ahead() -> None:
            """JAX keeps the traces of the solver's parts, so they are made while the sensors' search compiles."""
            with can_retry(starts_lean(V.dim, options.solver)):
                jax.eval_shape(self.solution, unknowns.start)

        self.sensors = _sensors(V, data, options, trace_ahead)

    def solution(self, params: dict[str, Any], **overrides: Any) -> tuple[Array, Info]:
        """In time, u at each of the measurements' moments."""
        numbers = {name: params[name] for name in self.unknowns.numbers}
        overrides |= {**self.unknowns.coefficients(params), "return_info": True}
        if self.times is None:
            return solve(self.V, **self.problem.arguments(numbers) | overrides)
        arguments = self.problem.arguments_in_time(numbers, self.times[0]) | overrides
        return evolve(self.V, times=self.times, at=self.moments, **arguments)

    def last(self, params: dict[str, Any], options: Namespace) -> Any:
        if self.times is not None:
            return solve_once(self.solution, params, options, self.V.dim, unknowns=self.work)[0][-1]
        u, info = self.solution(params)
        check(info)
        return u

    def readings(self, u: Array) -> Array:
        if self.times is None:
            return self.sensors(u)
        return (self.sensors.weights * u[self.moment_of[:, None], self.sensors.nodes]).sum(1)


class Fitted(NamedTuple):
    model: Model
    data: Measurements
    found: Estimate


def run(options: Namespace) -> None:
    model, data, found = fitted(options, one_mesh(options))
    V, unknowns = model.V, model.unknowns
    u: Any = model.last(found.params, options) if options.output or options.plot and data.times is None else None
    if options.output:
        fields = {"u": u}
        for name, (values, std) in unknowns.fields(found).items():
            fields |= {name: Nodal(values, unknowns.W), f"{name}_std": Nodal(std, unknowns.W)}
        write(options.output, V, **fields)
    if options.plot:
        save(draw(V, u, found, unknowns, data), options.plot)
    result, lines = summarise(found, unknowns, data)
    show(options, result | {"columns": data.columns}, [*lines, columns_taken(data)])


def fitted(options: Namespace, mesh: Mesh) -> Fitted:
    starts = read_starts(options)
    problem = Problem(options, mesh, starts)
    data = read_data(options, mesh.dim, problem.in_time, len(starts))
    V, unknowns = problem.space(mesh, options.degree), Unknowns(options, mesh, problem, starts)
    model, start = Model(options, V, problem, unknowns, data), unknowns.start
    if options.checkpoint:
        start = checkpoint.resume(options.checkpoint, start, unknowns.bounds)
    found = _estimate(options, model, start, data)
    if options.checkpoint:
        checkpoint.keep(options.checkpoint, found.params)
    if not (found.converged or np.any(found.unfelt)):
        raise _unfinished(options, found, unknowns)
    return Fitted(model, data, found)


def _estimate(options: Namespace, model: Model, start: dict[str, Any], data: Measurements) -> Estimate:
    unknowns = model.unknowns
    settings = {"prior": unknowns.priors or None, "bounds": unknowns.bounds or None, "max_steps": options.max_steps}
    settings["loss"] = options.loss

    def attempt(solver: SolverChoice) -> tuple[Estimate | None, Info]:
        def predicted(params: dict[str, Any]) -> Array:
            return model.readings(model.solution(params, solver=solver)[0])

        try:
            end = least_squares(predicted, start, data.values, data.std, **settings, progress=sys.stderr.isatty())
        except StartError:
            return None, run_once(functools.partial(model.solution, solver=solver), start, unknowns=model.work)[1]
        ended = end.converged or end.interrupted or np.any(end.unfelt) or end.steps >= options.max_steps
        # A search may be stuck only because the solver gave up on its steps.
        doubtful = isinstance(solver, Default) and not ended
        return end, verdict(Status.ITERATION_LIMIT if doubtful else Status.CONVERGED, as_real(0))

    with warnings.catch_warnings(), ThreadPoolExecutor(1) as pool:
        # This command words its own remarks on the ending.
        warnings.filterwarnings("ignore", "the fit |the data do not determine")
        pool.submit(load_matplotlib if options.plot else lambda: None)
        end, info = with_fallback(attempt, options.solver, "cg", options.max_iterations)
    if end is not None:
        return end
    try:
        check(info)
    except SolveError as failure:
        raise SolveError(message_of(failure).after("at the starting values, ")) from None
    raise SolveError("at the starting values, the solution's derivatives are not finite. Try other starting values.")


def _unfinished(options: Namespace, found: Estimate, unknowns: Unknowns) -> BaseException:
    reached = ", ".join(f"{name} = {float(found.params[name]):.10g}" for name in unknowns.numbers)
    state = f"it reached {reached or f'a chi-square of {found.chi_square:.4g}'}."
    onward = "With --checkpoint FILE, a later run could go on from there. " * bool(unknowns.priors)
    onward = f"The same command goes on from {options.checkpoint}. " if options.checkpoint else onward
    if found.interrupted:
        return KeyboardInterrupt(f"interrupted after {found.steps} steps; {state} {onward}".strip())
    remedy = f"{onward}Try other starting values, or raise --max-steps."
    return SolveError(Message(f"the fit did not converge in {found.steps} steps; {state}", "max-steps", remedy))


def _sensors(V: Space, data: Measurements, options: Namespace, meanwhile: Callable[[], Any]) -> Probe:
    reach = None if options.reach is None else read_number(options.reach, "reach")
    if reach is not None and reach < 0:
        raise ValueError("--reach is a distance, so it cannot be negative.")
    sensors = run_once(locate, V, data.points, reach, unknowns=V.n_dofs * len(data.points) // 100, meanwhile=meanwhile)
    outside = np.flatnonzero(~np.asarray(sensors.inside))
    if len(outside):
        more = f", and so are {len(outside) - 1} more" if len(outside) > 1 else ""
        distance = distance_outside(V, np.atleast_1d(data.points[outside[0]]))
        cause = (
            f"{options.data}, line {data.lines[outside[0]]}: the point {data.points[outside[0]].tolist()} is outside "
            f"the domain{more}. It is about {distance:.3g} away. Check the units and the order of the columns."
        )
        raise ValueError(Message(cause, "reach", "If it belongs on the boundary, pass a --reach above that distance."))
    return sensors
