"""Fitting a model to measurements.

Outside a transformation, NumPy drives the algebra of a small fit, so that only the model is compiled. That is first
traced under `can_retry`, where a default solver is just banded factors if those are cheap. If it fails at some trial
and the search does not converge, it is traced again with the whole solver, and the search starts anew.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfem.base.checks import require_count, require_function
from jaxfem.base.containment import contained
from jaxfem.base.drivers import can_retry, compiled, in_numpy, xp
from jaxfem.base.progress import StepBar
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.pytree import Added, Shared, replace
from jaxfem.base.tracing import epsilon, nan_unless, under_transformation
from jaxfem.base.warn import warn
from jaxfem.fitting.bounds import Limits, state_bounds
from jaxfem.fitting.fit import MAX_STEPS
from jaxfem.fitting.groups import Groups
from jaxfem.fitting.objective import Params
from jaxfem.inverse.estimate import BAD_FIT, Estimate, count_outliers
from jaxfem.inverse.gauss_newton import Phase
from jaxfem.inverse.gaussian import undetermined_names, unresolved_remark
from jaxfem.inverse.jacobian import require_room, small_jacobian
from jaxfem.inverse.joint import state_priors
from jaxfem.inverse.losses import outlier_limit
from jaxfem.inverse.minimum import Minimum, search_in_stages, search_in_trace, search_on_host
from jaxfem.inverse.misfit import Misfit, predict, state_misfit
from jaxfem.inverse.posterior import posterior_at
from jaxfem.inverse.priors import Prior
from jaxfem.linear.settings import require_tolerance
from jaxfem.linear.verdict import SolveError
from jaxfem.spaces.size import by_driver

# With fields each step is dear, and with edges dearer. Both leave the estimate within about a hundredth of a deviation.
TOLERANCE, FIELD_TOLERANCE, EDGE_TOLERANCE = 1e-13, 1e-8, 1e-6


class StartError(SolveError, ValueError):
    """The model fails at the start, which is both a failed solve and a bad argument."""


@standard_promotion
def least_squares(
    model: Callable[[Params], Any],
    params: Params,
    data: Any,
    std: Any = None,
    *,
    prior: Prior | Mapping[Any, Any] | None = None,
    bounds: Limits = None,
    loss: str = "squares",
    max_steps: int = 200,
    tol: float | None = None,
    progress: bool = False,
) -> Estimate:
    """Minimise `|(model(params) - data) / std|² / 2` plus the priors' penalties, and give the posterior around it.

    It works under `jit`, `vmap` and `grad`. A step on which a solve fails is shortened. Ctrl-C returns the best point
    so far, with a warning; to go on, pass its `.params` as the start.

    All the solves at one point share one prepared matrix. With up to 512 parameters, or with no prior, a step takes a
    solve for each parameter or each datum, whichever are fewer. A larger field with up to 512 data takes a solve for
    each datum, and its posterior is exact. With more data, or a Jacobian above 2²⁶ entries, a step takes two solves for
    each iteration of CG, and a randomised method gives a posterior of low rank. That leaves out what would shrink a
    variance by less than about 0.1%, and holds at most 2,048 directions and 2²⁶ numbers. With `edge_preserving`, each
    step also factors a sparse matrix about twenty times.

    Under Gaussian noise, a robust loss makes a variance about 5% larger. Cauchy's has false minima, so its search
    begins where Huber's ends, and `steps` and `history` are those of the second search. Without `std`, the noise is
    then Huber's estimate, which bears up to about a quarter of outliers. An outlier lies further off than Gaussian
    noise would put any datum, in 99 data sets of 100.

    Args:
        params: the start, as any pytree of real numbers and arrays.
        data: an array or a pytree, shaped as the model's result. The entries that a NumPy masked array hides are left
            out. Of complex data, the real and imaginary parts each have the deviation `std`.
        std: the data's deviations: one number, or shaped as the data. With None, one deviation is estimated from the
            residuals. A datum whose deviation is infinite is left out.
        prior: from `matern`, `edge_preserving` or `normal`, or a dict of those with some of the keys of params.
        bounds: `(low, high)` for all, or a dict of such pairs by key. None is no bound.
        loss: "huber" limits the pull of a residual beyond 1.345 deviations, and "cauchy" lets it fade beyond 2.385.
        tol: the search ends when a further step promises less than this share of the objective. By default it is
            1e-13, 1e-8 for a field of over 512 values or 1e-6 for one with edges, and never less than the precision.
        progress: show a bar.

    Example:
        >>> line = lambda k: k["a"] + k["b"] * jnp.arange(3.0)
        >>> found = fem.least_squares(line, {"a": 0.0, "b": 0.0}, jnp.array([1.0, 3.0, 5.0]), std=0.1)
        >>> print(f"{found.params['b']:.3f} +/- {found.std['b']:.3f}")
        2.000 +/- 0.071
    """
    require_function(model, "the model", "lambda params: sensors(solve(V, p=params, ...))")
    max_steps = require_count(max_steps, "max_steps", 0, MAX_STEPS)
    joint = state_priors(prior, params)
    if std is None and joint.with_prior:
        raise ValueError("std is needed with a prior, since it sets how much the data weigh against it. Pass it.")
    start, limits = joint.packed(params), state_bounds(bounds, params, joint.packing)
    stated = functools.partial(state_misfit, model, data, std, joint, limits, loss)
    with can_retry(can_retry.value or not under_transformation()):
        misfit = stated()
    require_room(misfit)
    usual = EDGE_TOLERANCE if joint.with_edges else FIELD_TOLERANCE if joint.fields else TOLERANCE
    tol = require_tolerance(max(usual, epsilon()) if tol is None else tol)
    bar = StepBar(max_steps) if progress else None

    def completed(estimate: Estimate, misfit: Misfit) -> Estimate:
        predicted = predict(model, estimate.params, data) if misfit.left_out else estimate.predicted
        posterior = replace(estimate.posterior, joint=Shared(joint))
        return replace(estimate, predicted=predicted, posterior=posterior, misfit=misfit)

    if under_transformation():
        return completed(_in_trace(misfit, start, tol, max_steps=max_steps, bar=bar), misfit)
    found, estimate = _on_host(misfit, start, tol, max_steps, bar)
    # The default solver left out what it seldom needs, which may be why the model failed.
    whole = stated() if found.failed and int(found.phase) > Phase.CONVERGED else misfit
    if whole.model.program != misfit.model.program:
        found, estimate = _on_host(whole, start, tol, max_steps, bar)
    if int(found.phase) == Phase.NO_START:
        raise start_error(model, joint.params(start))
    estimate = replace(completed(estimate, whole), interrupted=int(found.phase) == Phase.SEARCHING)
    for remark in _remarks(misfit, found, estimate):
        warn(remark)
    return estimate


@by_driver(lambda misfit, *_: small_jacobian(misfit))
def _on_host(misfit: Misfit, start: Array, tol: float, max_steps: int, bar: StepBar | None) -> tuple[Minimum, Estimate]:
    if in_numpy():
        misfit = replace(jax.tree.map(np.asarray, replace(misfit, model=None)), model=misfit.model)
    search = functools.partial(search_on_host, tol=tol, max_steps=max_steps, bar=bar)
    misfit, found = search_in_stages(misfit, np.asarray(start), search)
    estimate = _estimate(replace(misfit, model=None), found._replace(history=None))
    return found, replace(estimate, history=jax.device_put(found.history))


@compiled
def _in_trace(misfit: Misfit, start: Array, tol: Any, *, max_steps: int, bar: StepBar | None) -> Estimate:
    def run(misfit: Misfit, start: Array, tol: Array) -> Estimate:
        search = functools.partial(search_in_trace, tol=tol, max_steps=max_steps, bar=bar)
        misfit, found = search_in_stages(misfit, start, search)
        return _estimate(replace(misfit, model=None), found)

    return contained(run, lambda estimate: estimate.converged | estimate.unfelt.any())(misfit, start, tol)


@compiled
def _estimate(misfit: Misfit, found: Minimum) -> Estimate:
    joint, bounds, started = misfit.joint, misfit.bounds, found.phase != Phase.NO_START
    x, residual, scale = nan_unless(started, found.x), misfit.residual(found.weighted), misfit.scale(found.weighted)
    outliers = None if misfit.loss is None else xp.abs(residual) > outlier_limit(len(residual)) * scale
    chi_square = ((residual if outliers is None else xp.where(outliers, 0, residual)) ** 2).sum()
    spare, noise = len(misfit.data) - joint.size, xp.ones_like(chi_square)
    if not misfit.known_noise:
        noise = (xp.sqrt(chi_square / max(spare, 1)) if outliers is None else scale) * (1 if spare > 0 else np.nan)
    # A robust loss has its rows divided by the root of the noise already.
    posterior, std = posterior_at(x, found.jacobian, joint, found.inert, noise if outliers is None else xp.sqrt(noise))
    at_bound = xp.zeros(x.shape, bool) if bounds is None else (x <= bounds.low) | (x >= bounds.high)
    unfelt = Groups(joint.packing).without_gradient(
        xp.pad(found.had_gradient, (0, joint.size - joint.few), constant_values=True)
    )
    return Estimate(
        joint.params(x),
        joint.params(nan_unless(started, std)),
        None if misfit.left_out else misfit.shaped(found.weighted * misfit.std),
        chi_square,
        noise,
        (found.phase == Phase.CONVERGED) & ~unfelt.any(),
        found.steps,
        found.history,
        started & ~posterior.undetermined.any(),
        joint.params(at_bound),
        unfelt & (found.phase == Phase.CONVERGED),
        posterior,
        misfit.known_noise,
        left_out=misfit.left_out,
        outliers=None if outliers is None else misfit.shaped(outliers, lambda pairs: pairs.any(-1)),
        likelihood=Added((misfit.log_likelihood(found.weighted, noise), misfit.count)),
    )


def start_error(model: Callable[[Params], Any], params: Params) -> StartError:
    try:
        predicted = model(jax.tree.map(jnp.asarray, params))
    except (SolveError, ValueError) as failure:
        return StartError(f"the model fails at the starting params: {failure}")
    if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(predicted)):
        return StartError(
            "the model's derivatives are not finite at the starting params, or its squared residuals overflow. Start "
            'away from points such as sqrt(0). If model(params) warns of its solver, pass solver="direct" there.'
        )
    return StartError("the model's result is not finite at the starting params. Start where model(params) is finite.")


def _remarks(misfit: Misfit, found: Minimum, estimate: Estimate) -> list[str]:
    endings = {
        Phase.SEARCHING: f"the fit was interrupted after {found.steps} steps. Go on from the result's params.",
        Phase.OUT_OF_STEPS: f"the fit did not converge in {found.steps} steps. Go on from the result's params, or "
        "raise max_steps.",
        Phase.STUCK: f"the fit did not converge: after {found.steps} steps, the model fails or fits worse along even "
        "the shortest further one. Keep the parameters from where it fails with bounds, and check that it is smooth.",
    }
    remarks = [text for phase, text in endings.items() if phase == int(found.phase)]
    packing, count = misfit.joint.packing, len(misfit.data)
    if np.asarray(estimate.unfelt).any():
        remarks.append(Groups(packing).gradient_warning(estimate.unfelt))
    if free := undetermined_names(misfit.joint, estimate.std):
        remarks.append(
            f"the data do not determine {free}: other values fit as well, so some deviations are infinite. "
            "Fix a parameter, give it a prior, or measure something else; if it has run far off, start elsewhere."
        )
    if not misfit.known_noise and count <= misfit.joint.size:
        remarks.append(f"{count} data leave none to estimate the noise from, so the deviations are unknown. Pass std.")
    if 2 * (outliers := count_outliers(estimate)) > count:
        remarks.append(f"{outliers:,} of {count:,} data are outliers, so {BAD_FIT}.")
    if not found.resolved:
        remarks.append(f"{unresolved_remark(len(found.jacobian.rows))} The estimate itself is not affected.")
    return remarks
