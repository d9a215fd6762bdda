"""A problem's solution and its fluxes, for the command `solve` and for the page."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfem.cli.problem import Problem
from jaxfem.equations.evolution import evolve
from jaxfem.equations.projection import interpolate
from jaxfem.equations.steady import solve
from jaxfem.linear.verdict import Info
from jaxfem.results.errors import error_norms, exact_mean
from jaxfem.results.flux import flux
from jaxfem.results.integrals import at_points
from jaxfem.spaces.space import Space

NORMS = {"L2": "L2 error", "H1": "H1 error", "max": "largest nodal error", "mse": "mean square error"}
# As a share of the last step.
SHORT_STEP = 1e-3
Fields = dict[str, Any]


def solution(
    problem: Problem, V: Space, numbers: dict[str, Any], times: np.ndarray | None, at: Any = None, **overrides: Any
) -> tuple[tuple[Fields, dict[str, Any]], Info]:
    """The fields by name with the errors by norm, and the verdict. In time, u is the last state of `history`."""
    exact = problem.exact_function(None if times is None else times[-1], numbers)
    if times is None:
        arguments = problem.arguments(numbers) | overrides
        if problem.floats and problem.mean is None:
            arguments["mean"] = exact_mean(V, exact)
        u, info = solve(V, **arguments, return_info=True)
        fields = {"u": u, "mean": arguments["mean"]}
    else:
        arguments = problem.arguments_in_time(numbers, times[0]) | overrides
        history, info = evolve(V, times=times, at=at, **arguments, return_info=True)
        fields = {"u": history[-1], "history": history}
    if problem.exact is None:
        return (fields, {}), info
    return (fields | {"exact": interpolate(V, exact)}, error_norms(V, fields["u"], exact, [*NORMS, "H1-semi"])), info


def fluxes(
    problem: Problem,
    V: Space,
    fields: Fields,
    parts: Sequence[str],
    numbers: dict[str, Any],
    times: np.ndarray | None,
    **overrides: Any,
) -> dict[str, float]:
    """What flows in through each part. In time that is at the end, and `history` must end with the last step."""
    given = problem.arguments(numbers if times is None else numbers | {"t": times[-1]}) | overrides
    terms: dict[str, Any] = {name: given.get(name) for name in ("p", "q", "f", "bcs", "velocity", "quadrature")}
    u = fields["u"]
    if times is not None:
        terms |= _short_step(V, fields["history"][-2:], times[-1] - times[-2], given)
        u = solve(V, **terms, solver=given["solver"])
    found = {name: float(flux(V, u, name, **terms, check=False)) for name in parts}
    # With no condition, the flux is what rounding leaves of zero.
    return found | dict.fromkeys(problem.insulated(V.mesh, parts), 0.0)


def _short_step(V: Space, states: Any, length: float, given: dict[str, Any]) -> dict[str, Any]:
    """The q and f of a very short implicit step to the last state. That is a steady problem, whose fluxes balance.

    `flux` with `times` would compile the whole stepper again for each part.
    """
    short, rule = SHORT_STEP * length, given.get("quadrature")
    before = states[1] - SHORT_STEP * (states[1] - states[0])
    known = {"c": given["capacity"], "q": 0.0 if given["q"] is None else given["q"]}
    added = at_points(V, before, lambda u, du, x, c, q: {"q": q + c / short, "f": c * u / short}, known, rule)
    return {"q": added["q"], "f": [given["f"], added["f"]]}
