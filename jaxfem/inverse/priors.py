"""Gaussian priors, and the one of independent values."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfem.base.arrays import take
from jaxfem.base.checks import Numbers, require_broadcast, require_count, require_finite, require_real
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.pytree import pytree
from jaxfem.base.tracing import is_traced, real


class Prior(abc.ABC):
    """The distribution of mean + T white, for standard normal `white`. `std` is its deviation at each entry.

    In a periodic field, `sources` has the node from which each takes its value. T leaves the other nodes independent,
    and nothing reads them.
    """

    mean: Any
    std: Any
    sources: Any = None

    def tied(self, values: Array) -> Array:
        return values if self.sources is None else take(values, self.sources)

    def energy(self, values: Array) -> Array:
        """The penalty, of values that have been checked."""
        return (self.whiten(values - self.mean) ** 2).sum() / 2

    @abc.abstractmethod
    def colour(self, white: Array) -> Array:
        """T white."""

    @abc.abstractmethod
    def colour_transposed(self, values: Array) -> Array:
        """Tᵀ values."""

    @abc.abstractmethod
    def whiten(self, values: Array) -> Array:
        """T⁻¹ values."""

    def whiten_transposed(self, white: Array) -> Array:
        return jax.vjp(self.whiten, white)[1](white)[0]

    def of_each(self, method: str, rows: Array) -> Array:
        """One of those maps, of arrays along a leading axis."""
        return jax.vmap(getattr(self, method))(rows)

    @abc.abstractmethod
    def whitening_diagonal(self) -> Array:
        """The diagonal of T⁻¹, by which the rounding of the values shows in the penalty."""

    @abc.abstractmethod
    def require_shape(self, shape: tuple[int, ...], what: str) -> None:
        """Refuse values of a shape that this prior is not for."""

    @standard_promotion
    def penalty(self, values: Numbers) -> Array:
        """The negative log-density, up to a constant."""
        array = self._checked(values, "values")
        if self.sources is not None:
            array = jnp.where(self.sources == jnp.arange(len(array)), array.T, self.mean.T).T
        return self.energy(array)

    @standard_promotion
    def transform(self, white: Numbers) -> Array:
        """The parameter for standard normal values of its shape. A sampler mixes far better on those."""
        return self.tied(self.mean + self.colour(self._checked(white, "white")))

    @standard_promotion
    def sample(self, key: Array, n: int) -> Array:
        """n draws, along a leading axis."""
        shape = np.broadcast_shapes(np.shape(self.mean), np.shape(self.std))
        return jax.vmap(self.transform)(jax.random.normal(key, (require_count(n, "n"), *shape), real()))

    def _checked(self, values: Numbers, what: str) -> Array:
        array = require_real(values, what)
        self.require_shape(array.shape, what)
        return array


class Broadcasting(Prior):
    """A prior whose maps take leading axes as they are, and so need no transformation that NumPy lacks."""

    def of_each(self, method: str, rows: Array) -> Array:
        return getattr(self, method)(rows)


@pytree
class Normal(Broadcasting):
    """Made by `normal`."""

    mean: Any
    std: Any

    def colour(self, white: Array) -> Array:
        return self.std * white

    def colour_transposed(self, values: Array) -> Array:
        return self.std * values

    def whiten(self, values: Array) -> Array:
        return values / self.std

    def whiten_transposed(self, white: Array) -> Array:
        return white / self.std

    def whitening_diagonal(self) -> Array:
        return 1 / self.std

    def require_shape(self, shape: tuple[int, ...], what: str) -> None:
        for name, value in (("mean", self.mean), ("std", self.std)):
            require_broadcast(np.shape(value), shape, f"the prior's {name}", what)

    def __repr__(self) -> str:
        return f"normal({self.mean}, {self.std})" if jnp.ndim(self.mean + self.std) == 0 else "normal(<arrays>)"


def require_field_shape(own: tuple[int, ...], shape: tuple[int, ...], what: str) -> None:
    if shape != own:
        raise ValueError(
            f"the prior is a field of shape {own}, but {what} has shape {shape}. Make the prior on the space, the "
            "boundary part or the positions that hold these values."
        )


def field_values(value: Array, shape: tuple[int, ...], sources: Any, name: str) -> Array:
    """A mean or a deviation at every node."""
    require_broadcast(value.shape, shape, name, "the field")
    arrays: Any = jnp if is_traced(value) else np
    values = arrays.broadcast_to(value, shape)
    with jax.ensure_compile_time_eval():
        return stored(values if sources is None else values[sources])


def stored(leaf: Any) -> Array:
    return leaf if is_traced(leaf) else jax.device_put(np.asarray(leaf, real() if leaf.dtype.kind == "f" else np.int32))


def normal(mean: Numbers, std: Numbers) -> Prior:
    """A prior of independent Gaussian values. Each argument is one number for all, or has the parameter's shape.

    Example:
        >>> print(f"{fem.normal(1.0, 0.5).penalty(2.0):.4f}")
        2.0000
    """
    centre, spread = require_finite(mean, "mean"), require_finite(std, "std", positive=True)
    if centre.ndim and spread.ndim and centre.size > 1:
        require_broadcast(spread.shape, centre.shape, "std", "mean")
    return Normal(centre, spread)
