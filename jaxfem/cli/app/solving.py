"""The page's problem as a compiled function of its sliders, with the checks that a newcomer needs."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfem.base.messages import Message, about, messages_in
from jaxfem.base.warn import warn
from jaxfem.cli.app.form import mistake
from jaxfem.cli.app.statement import Statement
from jaxfem.cli.options import parse_arguments
from jaxfem.cli.solution import NORMS, fluxes, solution
from jaxfem.cli.stepping import even_times
from jaxfem.equations.fallback import with_fallback
from jaxfem.equations.mean import FAR_OUT_OF_BALANCE
from jaxfem.linear.verdict import Info, Status, check
from jaxfem.spaces.lagrange import lagrange
from jaxfem.terms.coefficients import Nodal

MAX_FLUXES = 12
# A smaller share of the load is rounding, or the error of quadrature on a fair mesh.
IN_BALANCE = 1e-6
# Terms are sampled this far from each corner towards the centre, since one may vanish or jump at the corner itself.
INWARDS, MAX_SAMPLED_CELLS, MOMENTS = 0.01, 20_000, 5
DOWNHILL = "Heat would flow from cold to hot, so the result may mean nothing."
# What is said of a term that is below zero. Zero itself is in order for all but p.
NEGATIVE = {"p": DOWNHILL, "h": DOWNHILL, "capacity": "Time would run backwards, so the result may mean nothing."}


class Solved(NamedTuple):
    fields: dict[str, Any]
    errors: dict[str, Any]
    info: Info


class Compiled:
    """`fitted` has the values at the vertices of a term that replaces its formula."""

    def __init__(self, statement: Statement, fitted: dict[str, np.ndarray]) -> None:
        self.options, self.problem = parse_arguments(statement.solve_words()), statement.problem
        mesh, self.floats = statement.mesh, statement.floats
        with about("axisymmetric" if self.options.axisymmetric else "degree"):
            self.V = self.problem.space(self.problem.completed(mesh), self.options.degree)
        self.times = even_times(self.options) if statement.in_time else None
        self.overrides = {name: Nodal(values, lagrange(self.V.mesh)) for name, values in fitted.items()}
        self.parts = [name for name in mesh.boundaries if name != "boundary"] or ["boundary"]
        self.crossed = [name for name in self.parts if name not in self.problem.jumps][:MAX_FLUXES]
        self.while_tracing: list[Message] = []
        self.run = jax.jit(self._trace, static_argnums=2)

    def solve(self, numbers: dict[str, float]) -> Solved:
        def attempt(solver: Any) -> Any:
            return jax.device_get(self.run(self.V, numbers, solver))

        samples = self._samples(numbers)
        for (field, name), values in samples.items():
            if name in NEGATIVE and (values.min() < 0 or name == "p" and values.min() == 0):
                sign = f"falls to {values.min():.3g}" if values.min() else "is zero somewhere"
                warn(Message(f"{name} should be positive, but it {sign}. {NEGATIVE[name] * bool(values.min())}", field))
        with about("bcs"):
            (fields, errors), info = with_fallback(attempt, self.options.solver, "cg", None)
        for message in self.while_tracing:
            warn(message)
        for (field, name), values in samples.items():
            if info.status == Status.NOT_FINITE and not np.isfinite(values).all():
                raise mistake(field, f"{name} is not finite everywhere. Check functions such as log, sqrt and 1/x.")
        check(info)
        self._require_balance(info)
        return Solved(fields, errors, info)

    def figures(self, solved: Solved) -> list[list[str]]:
        u = solved.fields["u"]
        rows = [["nodes", f"{self.V.n_dofs:,}"], ["least u", f"{u.min():.10g}"], ["greatest u", f"{u.max():.10g}"]]
        rows += [["mean of u", f"{solved.fields['mean']:.10g}"]] if self.floats else []
        return rows + [[label, f"{solved.errors[norm]:.4e}"] for norm, label in NORMS.items() if solved.errors]

    def fluxes(self, solved: Solved, numbers: dict[str, float]) -> dict[str, float]:
        return fluxes(self.problem, self.V, solved.fields, self.crossed, numbers, self.times, **self.overrides)

    def _trace(self, V: Any, numbers: dict[str, float], solver: Any) -> Any:
        """The warnings are kept, since they are still true when the compiled code runs again."""
        with warnings.catch_warnings(record=True) as caught:
            result = solution(self.problem, V, numbers, self.times, solver=solver, **self.overrides)
        self.while_tracing = messages_in(caught)
        return result

    def _require_balance(self, info: Info) -> None:
        if not self.floats or info.imbalance <= IN_BALANCE or self.options.exact and not self.options.f:
            return
        if info.imbalance > FAR_OUT_OF_BALANCE:
            raise mistake(
                "bcs",
                "there is no solution. With only fluxes on the boundary, the sources and the fluxes must add up to "
                f"zero, but {'more enters than leaves' if info.multiplier > 0 else 'more leaves than enters'}. Change "
                "f or a flux, or give u on a part.",
            )
        cause = (
            f"the sources and the fluxes do not add up to zero, so {info.multiplier:.3g} was taken from f. If that "
            "number does not shrink with more cells, your problem has no solution."
        )
        warn(Message(cause, "bcs"))

    def _samples(self, numbers: dict[str, float]) -> dict[tuple[str, str], np.ndarray]:
        """Each formula's values at many places and a few times, by its field and its name."""
        problem, mesh = self.problem, self.V.mesh
        found: dict[tuple[str, str], list[np.ndarray]] = {}

        def sample(field: str, name: str, term: Any, pieces: np.ndarray) -> None:
            corners = np.asarray(mesh.points)[pieces[:: len(pieces) // MAX_SAMPLED_CELLS + 1]]
            centres = corners.mean(1, keepdims=True)
            x = np.concatenate([centres, corners + INWARDS * (centres - corners)], 1).reshape(-1, mesh.dim).T
            found.setdefault((field, name), []).append(
                np.ravel(term(x[0] if mesh.dim == 1 else x) if callable(term) else term)
            )

        for t in [None] if self.times is None else np.linspace(self.times[0], self.times[-1], MOMENTS):
            known = numbers if t is None else numbers | {"t": t}
            for name in (
                name for name, term in problem.terms.items() if term is not None and name not in self.overrides
            ):
                term = problem.bound(name, known)
                for region, part in term.items() if isinstance(term, dict) else [(None, term)]:
                    sample(name, name, part, mesh.cells if region is None else mesh.cells[mesh.regions[region]])
            for part, (kind, _) in problem.conditions.items():
                names = {"robin": ["h", "the value"], "contact": ["h"]}.get(kind, ["the value"])
                field = f"{'jump' if self.options.mesh is None and kind == 'contact' else 'bcs'} {part}"
                for name, term in zip(names, problem.given_on(part, known)):
                    sample(field, name, term, mesh.boundaries[part])
        return {key: np.concatenate(values) for key, values in found.items()}
