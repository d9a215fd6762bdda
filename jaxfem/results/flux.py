"""Fluxes through boundaries, from the residual, so that they balance the load."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from jaxfem.base.checks import require_numbers
from jaxfem.base.drivers import xp
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import as_real, is_traced, nan_unless
from jaxfem.base.warn import FLOAT64, warn
from jaxfem.linear.verdict import SolveError
from jaxfem.problem.electrodes import conductances
from jaxfem.problem.statement import state_problem
from jaxfem.reference.quadrature import Quadrature
from jaxfem.results.alone import each_field_alone
from jaxfem.results.balance import Balance, Support, term_on
from jaxfem.results.flux_checks import complain, corrected_for_rounding, read_flux
from jaxfem.results.integrals import Solution
from jaxfem.results.mapped_flux import mapped_flux
from jaxfem.results.potentials import potentials
from jaxfem.spaces.fields import Spaces, by_field, finest, from_vector, has_complex, to_vector
from jaxfem.spaces.quadrature_points import choose_rule
from jaxfem.spaces.size import in_numpy_if_small
from jaxfem.spaces.space import Space, nodal_values
from jaxfem.terms.coefficients import Coefficient, Coefficients, Facets, Form, Loads
from jaxfem.terms.conditions import Condition, Conditions, Dirichlet, Electrode, Robin, listed_conditions
from jaxfem.terms.precedence import Settled

# p's default, by whose identity we know that the caller gave none.
ONE = 1.0


@in_numpy_if_small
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

    Example:
        >>> V = fem.lagrange(fem.interval(0, 1, 4), degree=2)
        >>> terms = {"f": 8.0, "bcs": {"boundary": fem.Dirichlet(0.0)}}
        >>> print(f"{fem.flux(V, fem.solve(V, **terms), 'left', **terms):.4f}")
        -4.0000
    """
    rule, name = choose_rule(finest(V), quadrature), finest(V).part_name(name)
    _require_held(V, name, bcs)
    terms = {"form": form, "facets": facets, "coefficients": coefficients}
    if not isinstance(V, Mapping):
        return _flux(V, u, name, rule, check, **terms, f=f, bcs=bcs, p=p, q=q)  # type: ignore[arg-type]
    problem = state_problem(V, rule, is_complex=has_complex(u), p=p, q=q, **terms)
    alone = each_field_alone(V, u, problem, **terms, f=f, bcs=bcs)  # type: ignore[arg-type]
    found = {key: _flux(V[key], u[key], name, rule, check, **own) for key, own in alone.items()}  # type: ignore[index, call-overload]
    return {key: found[key] if key in found else xp.zeros(W.field_shape) for key, W in V.items()}


def _require_held(V: Spaces, name: str, bcs: Any) -> None:
    W, given = finest(V), by_field(V, bcs, "bcs").items() if isinstance(V, Mapping) else [(None, bcs)]
    if name in W.boundaries or name in W.mesh.point_sets:
        return
    if not any(name == part for key, own in given for part, _ in listed_conditions(V[key] if key else V, own)):  # type: ignore[index, arg-type]
        raise ValueError(
            f"{name!r} is a region and no boundary, so its flux is the reaction of a Dirichlet condition on it, but "
            "bcs has none. Pass those bcs, or for what crosses its border, use integrate with over= and side=."
        )


def _flux(
    V: Space,
    u: Any,
    name: str,
    rule: Quadrature,
    check: bool | None,
    form: Form | None,
    facets: Facets | None,
    coefficients: Coefficients | None,
    f: Loads | None,
    bcs: Conditions,
    p: Coefficient = ONE,
    q: Coefficient | None = None,
) -> Array:
    values, conditions = nodal_values(V, u, numbers=require_numbers), listed_conditions(V, bcs)
    terms = {"p": p, "q": q, "form": form, "facets": facets, "coefficients": coefficients, "f": f}
    if not V.element.nodal:
        return mapped_flux(V, values[:, 0], name, rule, check, terms | {"bcs": bcs})
    # To the cells on one side of it, a periodic seam is a support.
    conditions += [(side, Dirichlet(0.0)) for side in dict.fromkeys(side for pair in V.periodic for side in pair)]
    V, values = replace(V, periodicity=None), values.reshape(V.n_dofs, *V.value_shape)
    levels = potentials(V, values, bcs, quadrature=rule) if any(isinstance(c, Electrode) for _, c in conditions) else {}
    plain: dict[str, list[Condition]] = Settled()
    pins = tuple((part, given.component) for part, given in conditions if part not in V.boundaries)  # type: ignore[union-attr]
    held: list[tuple[str, Any, int | None]] = []
    for part, condition in conditions:
        if part not in V.boundaries:
            continue
        if isinstance(condition, Dirichlet):
            held.append((part, 1.0, condition.component))
        if isinstance(condition, Electrode):
            alpha = conductances(require_numbers(condition.impedance, "the impedance"))
            held.append((part, as_real(alpha == 0), None))
            condition = Robin(alpha, alpha * levels[part])
        plain.setdefault(part, []).append(condition)
    problem = state_problem(V, rule, is_complex=has_complex(values), **terms, bcs=plain)
    supports = [Support(term_on(problem, part, terms), *rest) for part, *rest in held]
    if check is None and V.width == V.dim > 1 and all(term is None for term in (q, f, bcs, form)) and p is ONE:
        warn("flux was given no terms for this vector field, so it takes p = 1. For a reaction force, pass the form=.")
    found = _judged(
        Balance(problem, supports, name, pins, complete=bcs is not None), to_vector(V, problem.V, values), check
    )
    return from_vector(V, problem.V, found.reshape(problem.V.value_shape))


def _judged(balance: Balance, u: Array, check: bool | None) -> Array:
    reading = read_flux(balance, u)
    if is_traced(reading.needs_correction) or reading.needs_correction:
        reading = corrected_for_rounding(balance, u, reading)
    if is_traced(reading):
        return nan_unless(~(reading.lost | reading.unsolved & bool(check)), reading.flux)
    if reading.unsolved and check is not False:
        complain(check)
    remedy = FLOAT64 if u.dtype == np.float32 else "solve for the difference of u from its value on this part"
    if reading.lost:
        raise SolveError(
            f"the precision, {u.dtype}, is too low for this flux: {remedy}. Near the part, u varies too little "
            "beside its size."
        )
    if reading.guessed:
        warn(f"{u.dtype} holds too few digits of u for this flux, unless you pass bcs. Or {remedy}.")
    return reading.flux
