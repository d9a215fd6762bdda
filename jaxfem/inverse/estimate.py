"""The result of `least_squares`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfem.base.checks import require_count
from jaxfem.base.drivers import compiled
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.pytree import pytree, replace, static
from jaxfem.base.tracing import is_traced
from jaxfem.inverse.joint import DENSE, Joint
from jaxfem.inverse.posterior import Posterior

MAX_COVARIANCE = 2000
# A longer array is summed up in one line.
LISTED_ENTRIES = 8
BAD_FIT = "the model or the noise is wrong, or this is only a local minimum, so do not trust the deviations"


@pytree
class Estimate:
    """The result of `least_squares`. It prints as a summary.

    Attributes:
        params: the best point that was reached.
        std: the posterior's deviations, shaped as the parameters. Infinite for one that nothing determines.
        predicted: the model at `params`.
        chi_square: the sum of the squared residuals, each over its `std` if that was given.
        noise: the data's deviation as the residuals give it, or 1 if `std` was given.
        history: the lowest objective at the start and after each step. Under a transformation it has max_steps + 1
            entries, and repeats the last.
        identifiable: whether the data and the priors determine every parameter.
        at_bound: shaped as the parameters; true for those that ended on a bound.
        interrupted: whether Ctrl-C ended the search.
    """

    params: Any
    std: Any
    predicted: Any
    chi_square: Array
    noise: Array
    converged: Array
    steps: Array
    history: Array
    identifiable: Array
    at_bound: Any
    # In the flat vector of a search that has come to rest, the parameters with no gradient.
    unfelt: Array
    posterior: Posterior
    known_noise: bool = static()
    interrupted: bool = static(default=False)
    # The number of data that a mask hides.
    left_out: int = static(default=0)

    @standard_promotion
    def sample(self, key: Array, n: int) -> Any:
        """n draws from the posterior, shaped as the parameters after a leading axis. They do not keep to the bounds."""
        return _draws(*self._parts, jax.random.split(key, (require_count(n, "n"), *np.shape(self.chi_square))))

    @property
    @standard_promotion
    def covariance(self) -> Array | None:
        """(n, n), in the order of `jax.flatten_util.ravel_pytree(params)`; or None above 2,000 parameters."""
        return None if self._joint.size > MAX_COVARIANCE else _covariance(*self._parts)

    @property
    @standard_promotion
    def free_directions(self) -> Array | None:
        """Unit rows, in that same order, along which the fit is as good; or None above 512 parameters with no prior.

        Under a transformation and in a batch, rows of zeros stand among them.
        """
        joint, rows = self._joint, self.posterior.free_directions
        if joint.few > DENSE:
            return None
        xp: Any = jnp if is_traced(rows) else np
        rows = xp.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, joint.size - joint.few)])[..., _tree_order(joint)]
        return rows if xp is jnp or rows.ndim > 2 else rows[rows.any(1)]

    @property
    def _joint(self) -> Joint:
        assert self.posterior.joint is not None
        return self.posterior.joint.value()

    @property
    def _parts(self) -> tuple[Posterior, list[Any]]:
        """The priors' arrays apart, so that compiled code takes them as arguments."""
        assert self.posterior.joint is not None
        return replace(
            self.posterior, joint=replace(self.posterior.joint, known=None)
        ), self.posterior.joint.known.leaves

    def __repr__(self) -> str:
        if is_traced(self) or np.shape(self.chi_square) or not hasattr(self.chi_square, "dtype"):
            return f"Estimate({self._joint.size} parameters, converged={self.converged})"
        count, size = (
            sum(leaf.size * (1 + np.iscomplexobj(leaf)) for leaf in jax.tree.leaves(self.predicted)) - self.left_out,
            self._joint.size,
        )
        ending = (
            "converged in" if self.converged else "interrupted after" if self.interrupted else "NOT converged after"
        )
        lines = [f"Least squares: {ending} {self.steps} step{'s' * (int(self.steps) != 1)}, on {count:,} data."]
        lines += [f"A mask left out {self.left_out:,} more."] * bool(self.left_out)
        if not self.known_noise:
            lines.append(f"The noise, estimated from the residuals, is {self.noise:.4g}.")
        else:
            spare = "" if self._joint.with_prior else f" on {max(count - size, 0):,} degrees of freedom"
            lines.append(f"Chi-square is {self.chi_square:.5g}{spare}.")
            if fits_badly(float(self.chi_square), count if self._joint.with_prior else count - size):
                lines.append(f"That is far too large: {BAD_FIT}.")
        leaves = (map(np.asarray, jax.tree.leaves(tree)) for tree in (self.params, self.std, self.at_bound))
        for (path, _), *parts in zip(jax.tree.leaves_with_path(self.params), *leaves):
            lines += describe(jax.tree_util.keystr(path, simple=True, separator=".") or "params", *parts)
        return "\n".join(lines)


def fits_badly(chi_square: float, freedom: int) -> bool:
    """Whether the stated noise gives so large a chi-square less than about once in a million fits."""
    freedom = max(freedom, 0)
    return chi_square > freedom + 6 * (2 * freedom) ** 0.5 + 10


def describe(name: str, values: np.ndarray, std: np.ndarray, at_bound: np.ndarray) -> list[str]:
    if values.size > LISTED_ENTRIES:
        counts = (np.isinf(std).sum(), "not identifiable"), (at_bound.sum(), "at a bound")
        remarks = "".join(f"; {count:,} {remark}" for count, remark in counts if count)
        spread = f", +/- {std.min():.2g} to {std.max():.2g}" * bool(np.isfinite(std).any())
        return [f"{name}: {values.size:,} values from {values.min():.4g} to {values.max():.4g}{spread}{remarks}"]
    return [
        f"{name}{list(index) or ''} = {values[index]:.8g} "
        + ("(not identifiable)" if np.isinf(std[index]) else f"+/- {std[index]:.2g}")
        + " (at a bound)" * bool(at_bound[index])
        for index in np.ndindex(values.shape)
    ]


def _tree_order(joint: Joint) -> np.ndarray:
    return np.concatenate([np.arange(span.start, span.stop) for span in joint.packing.spans])


def _over_members(function: Callable[..., Array], posterior: Posterior, known: list[Any], *more: Array) -> Array:
    """`function(posterior, joint, *more)`. A result that has come out of `vmap` has the batch's axes in front."""
    assert posterior.joint is not None
    if posterior.mean.ndim == 1:
        return function(posterior, posterior.joint.value(known), *more)
    return jax.vmap(lambda member, *more: _over_members(function, member, known, *more))(posterior, *more)


@compiled
def _draws(posterior: Posterior, known: list[Any], keys: Array) -> Any:
    assert posterior.joint is not None
    draws = jax.vmap(functools.partial(_over_members, Posterior.sample, posterior, known))(keys)
    return posterior.joint.value(known).packing.unpack(draws)


@compiled
def _covariance(posterior: Posterior, known: list[Any]) -> Array:
    assert posterior.joint is not None
    order = _tree_order(posterior.joint.value(known))
    return _over_members(Posterior.covariance, posterior, known)[..., order[:, None], order]
