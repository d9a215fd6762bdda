"""What results with a Gaussian posterior have in common, in the shapes that users hold."""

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
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import is_traced
from jaxfem.inverse.joint import DENSE, Joint
from jaxfem.inverse.posterior import Posterior

MAX_COVARIANCE = 2000
# A longer array is summed up in one line.
LISTED_ENTRIES = 8


class Gaussian:
    """A base that adds no field."""

    posterior: Posterior

    @standard_promotion
    def sample(self, key: Array, n: int) -> Any:
        """n draws from the posterior, shaped as the parameters after a leading axis. They do not keep to the bounds."""
        return _draws(*self._parts, jax.random.split(key, (require_count(n, "n"), *self.posterior.mean.shape[:-1])))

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

    def _log_volume(self, what: str, *, with_penalty: bool) -> Array:
        if self._joint.with_edges:
            raise ValueError(f"{what} needs the constant of each prior, and that of edge_preserving is not known.")
        return _log_volume(*self._parts, with_penalty=with_penalty)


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


def describe_all(params: Any, std: Any, at_bound: Any) -> list[str]:
    names = (jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in jax.tree.leaves_with_path(params))
    leaves = (map(np.asarray, jax.tree.leaves(tree)) for tree in (params, std, at_bound))
    return [line for name, *parts in zip(names, *leaves) for line in describe(name or "params", *parts)]


def undetermined_names(joint: Joint, std: Any) -> str:
    return ", ".join(name for name, own in zip(joint.packing.names, jax.tree.leaves(std)) if np.isinf(own).any())


def unresolved_remark(directions: int) -> str:
    return (
        f"the data inform more than the {directions:,} directions that the posterior holds, so its deviations may be "
        "too large."
    )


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
    return posterior.joint.value(known).params(draws)


@compiled
def _covariance(posterior: Posterior, known: list[Any]) -> Array:
    assert posterior.joint is not None
    joint = posterior.joint.value(known)
    order = joint.tied(np.arange(joint.size))[_tree_order(joint)]
    return _over_members(Posterior.covariance, posterior, known)[..., order[:, None], order]


@compiled
def _log_volume(posterior: Posterior, known: list[Any], *, with_penalty: bool) -> Array:
    def of_one(member: Posterior, joint: Joint) -> Array:
        return member.log_volume(joint) - (joint.penalty(member.mean) if with_penalty else 0)

    return _over_members(of_one, posterior, known)
