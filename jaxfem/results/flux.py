"""Fluxes through boundaries, of one state or of a history."""

from collections.abc import Mapping
from typing import Any

from jax.typing import ArrayLike

from jaxfem.base.checks import Numbers
from jaxfem.equations.evolution import MethodName
from jaxfem.equations.transient import Transient
from jaxfem.problem.bounds import Limits
from jaxfem.reference.quadrature import Quadrature
from jaxfem.results.integrals import Solution
from jaxfem.results.steady_flux import ONE, steady_flux
from jaxfem.results.transient_flux import first_state, transient_flux
from jaxfem.solvers.presets import SolverChoice
from jaxfem.spaces.fields import ByField, Spaces, by_field, finest
from jaxfem.spaces.quadrature_points import choose_rule
from jaxfem.spaces.size import by_driver, is_small
from jaxfem.terms.coefficients import Coefficient, Coefficients, Facets, Form, Loads
from jaxfem.terms.conditions import Conditions, listed_conditions


@by_driver(lambda V=None, *_, times=None, **__: times is None and is_small(V))
def flux(
    V: Spaces,
    u: Solution,
    name: str,
    *,
    p: Coefficient = ONE,
    q: Coefficient | None = None,
    f: Loads | None = None,
    bcs: Conditions = None,
    form: Form | None = None,
    facets: Facets | None = None,
    coefficients: Coefficients | None = None,
    quadrature: Quadrature | None = None,
    check: bool | None = None,
    velocity: Coefficient | None = None,
    bounds: Limits | ByField = None,
    side: str | None = None,
    times: Numbers | None = None,
    capacity: Any = None,
    storage: Form | None = None,
    inertia: Any = None,
    v0: Any = None,
    mean: ByField = None,
    method: MethodName | None = None,
    step_tol: ArrayLike | None = None,
    solver: SolverChoice | None = None,
    tol: ArrayLike | None = None,
    max_iterations: ArrayLike | None = None,
    max_steps: int | None = None,
) -> Any:
    """The integral of p du/dn over a boundary, given the terms with which u was solved.

    With a form it is the integral of F n: for elasticity, the force that the support exerts on the body.
    The fluxes through all parts sum to the integral of q u - f, or of s - f, to the solver's tolerance. On an interior
    part it is the sum over both sides: what that part feeds into the domain. Without `bcs`, flux at the
    part's end nodes is all counted as its own, so pass them if a neighbouring part has any. On a periodic side it
    is what crosses that side, and on a point set or a region it is the reaction.
    With a dict of spaces, u, f, bcs and the result are dicts by field.

    On a Raviart-Thomas or Nedelec space with no form, it is the integral of u·n, such as what flows out.

    Args:
        check: what happens if u does not solve these terms. By default that warns on concrete values. With True it
            is a ValueError, or NaN under a transformation. False is for a u from elsewhere, such as one time step.
        velocity, bounds: as in the solve. What the velocity carries through the part is not in the flux.
        side: on a part where u jumps, the region whose face is meant. The flux is then what enters that region.
        times: u is then the history that `evolve` gave at these times, with the arguments that follow here. The result
            is the mean flux over each step. It takes account of what is stored, so every step balances.

    Example:
        >>> V = fem.lagrange(fem.interval(0, 1, 4), degree=2)
        >>> terms = {"f": 8.0, "bcs": {"boundary": fem.Dirichlet(0.0)}}
        >>> print(f"{fem.flux(V, fem.solve(V, **terms), 'left', **terms):.4f}")
        -4.0000
    """
    name = finest(V).part_name(name)
    _require_held(V, name, bcs)
    terms = {"p": p, "q": q, "form": form, "facets": facets, "coefficients": coefficients, "f": f, "bcs": bcs}
    terms |= {"velocity": velocity}
    masses = {"capacity": capacity, "inertia": inertia, "storage": storage, "mean": mean}
    if times is None:
        if any(given is not None for given in (capacity, inertia, storage, v0, method, step_tol)):
            raise TypeError("what is stored depends on how u changes. Pass the whole history as u, and its times=.")
        return steady_flux(V, u, name, choose_rule(finest(V), quadrature), check, terms, side, bounds)
    if bounds is not None:
        raise TypeError("bounds are for a steady problem, so they cannot go with times.")
    transient = Transient(V, first_state(V, u, times), times, terms | masses, quadrature, v0, None, method, step_tol)
    return transient_flux(transient, u, name, side, check, (solver, tol, max_iterations, max_steps))


def _require_held(V: Spaces, name: str, bcs: Any) -> None:
    W, given = finest(V), by_field(V, bcs, "bcs").items() if isinstance(V, Mapping) else [(None, bcs)]
    if name in W.boundaries or name in W.mesh.point_sets:
        return
    if not any(name == part for key, own in given for part, _ in listed_conditions(V[key] if key else V, own)):  # type: ignore[index, arg-type]
        raise ValueError(
            f"{name!r} is a region and no boundary, so its flux is the reaction of a Dirichlet condition on it, but "
            "bcs has none. Pass those bcs, or for what crosses its border, use integrate with over= and side=."
        )
