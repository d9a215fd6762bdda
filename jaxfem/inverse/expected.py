"""The posterior that measurements would give, before they are made."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxfem.base.arrays import all_finite
from jaxfem.base.checks import require_function
from jaxfem.base.containment import contained
from jaxfem.base.drivers import can_retry, compiled, in_numpy, xp
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.pytree import Shared, pytree, replace
from jaxfem.base.tracing import is_traced, nan_unless, under_transformation
from jaxfem.base.warn import warn
from jaxfem.fitting.objective import Params
from jaxfem.inverse.curvature import column_norms
from jaxfem.inverse.gauss_newton import has_small_arrays
from jaxfem.inverse.gaussian import Gaussian, describe_all, undetermined_names, unresolved_remark
from jaxfem.inverse.influence import find_inert
from jaxfem.inverse.jacobian import Jacobian, Linearised, matrix_free, require_room, small_jacobian
from jaxfem.inverse.joint import state_priors
from jaxfem.inverse.least_squares import start_error
from jaxfem.inverse.misfit import UNMEASURED, Misfit, state_misfit
from jaxfem.inverse.posterior import Posterior, posterior_at
from jaxfem.inverse.priors import Prior
from jaxfem.spaces.size import by_driver

BRIEF = 2**21


@pytree
class ExpectedPosterior(Gaussian):
    """The result of `expected_posterior`. Like an `Estimate`, it has `covariance`, `free_directions` and `sample`.

    Attributes:
        params: where the model was linearised.
        std: shaped as the parameters. Infinite for one that nothing would determine.
        identifiable: whether the data and the priors would determine every parameter.
    """

    params: Any
    std: Any
    identifiable: Array
    posterior: Posterior

    @property
    @standard_promotion
    def information(self) -> Array:
        """Half the log-determinant of the priors' covariance over the posterior's, which `choose_sensors` maximises."""
        return -self._log_volume("information", with_penalty=False)

    def __repr__(self) -> str:
        if is_traced(self) or np.shape(self.identifiable) or not hasattr(self.identifiable, "dtype"):
            return f"ExpectedPosterior({self._joint.size} parameters, identifiable={self.identifiable})"
        free = jax.tree.map(lambda leaf: np.zeros(leaf.shape, bool), self.params)
        return "\n".join(["Expected posterior:", *describe_all(self.params, self.std, free)])


class Sensitivity(NamedTuple):
    """The Jacobian at x. `basis` and `resolved` are those of a low-rank one, and `inert` is as for `factor`."""

    x: Array
    jacobian: Jacobian
    basis: Array | None
    resolved: Array
    inert: Array
    finite: Array


@standard_promotion
def expected_posterior(
    model: Callable[[Params], Any], params: Params, std: Any, *, prior: Prior | Mapping[Any, Any] | None = None
) -> ExpectedPosterior:
    """The Gaussian posterior that `least_squares` would give if it ended at `params`. It takes one Jacobian.

    It is differentiable, as with respect to the places of sensors that the model closes over. The arguments are those
    of `least_squares`.

    Example:
        >>> line = lambda k: k["a"] + k["b"] * jnp.arange(3.0)
        >>> print(f"{fem.expected_posterior(line, {'a': 0.0, 'b': 1.0}, std=0.1).std['b']:.3f}")
        0.071
    """
    misfit, found = sensitivity(model, params, std, prior)
    expected = (_contained if under_transformation() else _on_host)(misfit, found)
    expected = replace(expected, posterior=replace(expected.posterior, joint=Shared(misfit.joint)))
    if not is_traced(expected) and (free := undetermined_names(misfit.joint, expected.std)):
        warn(
            f"these measurements would not determine {free}, so some deviations are infinite. Fix a parameter, give "
            "it a prior, or measure something else."
        )
    return expected


def sensitivity(
    model: Callable[[Params], Any], params: Params, std: Any, prior: Any, once: bool = False
) -> tuple[Misfit, Any]:
    """The problem and its `Sensitivity`. Under a transformation, the flat parameters stand in the latter's place."""
    require_function(model, "the model", "lambda params: sensors(solve(V, p=params, ...))")
    if std is None:
        raise ValueError("std is needed, since there are no residuals to estimate it from. Pass the sensors' noise.")
    joint = state_priors(prior, params)
    x = joint.packed(params)
    if under_transformation():
        require_room(misfit := state_misfit(model, UNMEASURED, std, joint))
        return misfit, x
    # The default solver first leaves out what it seldom needs.
    for lean in (True, False):
        with can_retry(lean):
            require_room(misfit := state_misfit(model, UNMEASURED, std, joint))
        if (
            found := compiled(_sensitivity, small=_is_brief if once else has_small_arrays, once=once)(misfit, x)
        ).finite:
            if not found.resolved:
                warn(unresolved_remark(len(found.jacobian.rows)))
            return misfit, found
    raise start_error(model, joint.params(x))


def _sensitivity(misfit: Misfit, x: Array) -> Sensitivity:
    basis, resolved, few = None, xp.ones((), bool), misfit.joint.few
    if matrix_free(misfit):
        basis, resolved = Linearised(*lax.stop_gradient((misfit, x))).informed_combinations()
    model = Linearised(misfit, x)
    jacobian, weighted = model.jacobian(basis), misfit.reweighting(model.weighted)(model.weighted)
    influence = column_norms(xp.concatenate([jacobian.rows[:, :few], jacobian.rest]))
    inert = find_inert(influence, xp.abs(x[:few]), weighted) & (x[:few] != 0) & ~misfit.joint.has_prior()[:few]
    finite = all_finite(weighted) & all_finite(jacobian.rows) & all_finite(jacobian.rest)
    return Sensitivity(x, jacobian, basis, resolved, inert, finite)


def _is_brief(misfit: Misfit, _: Array) -> bool:
    """Whether optimising the Jacobian's code would take longer than it saves in one run."""
    return misfit.model.program.largest_array * min(len(misfit.data), misfit.joint.size) <= BRIEF


@compiled
def _expected(misfit: Misfit, found: Sensitivity) -> ExpectedPosterior:
    joint = misfit.joint
    posterior, std = posterior_at(found.x, found.jacobian, joint, found.inert)
    identifiable = found.finite & ~posterior.undetermined.any()
    return ExpectedPosterior(
        joint.params(found.x), joint.params(nan_unless(found.finite, std)), identifiable, posterior
    )


@by_driver(lambda misfit, _: small_jacobian(misfit))
def _on_host(misfit: Misfit, found: Sensitivity) -> ExpectedPosterior:
    arguments = replace(misfit, model=None), found
    return _expected(*(jax.tree.map(np.asarray, arguments) if in_numpy() else arguments))


def _succeeded(expected: ExpectedPosterior) -> Array:
    return ~functools.reduce(xp.logical_or, (xp.isnan(leaf).any() for leaf in jax.tree.leaves(expected.std)))


@functools.partial(compiled, within=lambda function: contained(function, _succeeded))
def _contained(misfit: Misfit, x: Array) -> ExpectedPosterior:
    return _expected(replace(misfit, model=None), _sensitivity(misfit, x))
