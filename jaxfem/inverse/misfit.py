"""A model, its data and its priors, as one objective on flat vectors."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfem.base.checks import require_broadcast, require_finite, require_numbers, require_real, users_code
from jaxfem.base.closure import Closure, trace
from jaxfem.base.drivers import at, xp
from jaxfem.base.pytree import pytree, static
from jaxfem.base.tracing import as_pairs, as_real, from_pairs, is_traced, real
from jaxfem.fitting.bounds import Bounds
from jaxfem.fitting.packing import Packing
from jaxfem.inverse.joint import Joint
from jaxfem.inverse.losses import LOG_ROOT_TWO_PI, Robust, state_loss

UNMEASURED = Ellipsis


@pytree
class Misfit:
    """`model` and `data` are in the order of `outputs`. Without `known_noise`, `std` is one.

    A complex array stands there with a last axis for its two parts, and `paired` says which of the model's are such.

    Attributes:
        kept: the places among the outputs of the entries that are not left out, if some are known to be.
        counted: if the deviations are traced, which of them are finite. The others are one here.
    """

    model: Closure
    data: Array
    std: Array
    joint: Joint
    bounds: Bounds | None
    loss: Robust | None
    kept: Array | None
    counted: Array | None
    outputs: Packing = static()
    known_noise: bool = static()
    paired: tuple[bool, ...] = static()

    def shaped(self, values: Array, join: Callable[[Array], Array] = from_pairs) -> Any:
        """A value for each datum, as the model gives its own. Those that are left out are zero."""
        if self.kept is not None:
            values = at(xp.zeros(sum(self.outputs.sizes), values.dtype))[self.kept].set(values)
        leaves = zip(jax.tree.leaves(self.outputs.unpack(values)), self.paired)
        return self.outputs.tree.unflatten(join(leaf) if paired else leaf for leaf, paired in leaves)

    @property
    def left_out(self) -> int:
        return sum(self.outputs.sizes) - len(self.data)

    @property
    def count(self) -> Array:
        return as_real(len(self.data) if self.counted is None else self.counted.sum())

    def weighted(self, x: Array) -> Array:
        """The prediction in units of the noise."""
        return self.model(x) / self.std

    def residual(self, weighted: Array) -> Array:
        return self._counting(weighted - self.data / self.std)

    def scale(self, weighted: Array) -> Any:
        return 1 if self.loss is None else self.loss.scale_of(self.residual(weighted), self._counting(weighted))

    def roots(self, weighted: Array) -> Any:
        return 1 if self.loss is None else self.loss.roots(self.residual(weighted), self.scale(weighted))

    def reweighting(self, weighted: Array) -> Callable[[Array], Array]:
        """Weighs values along a last axis as the loss weighs the data there. All the algebra is on such rows."""
        if self.loss is None:
            return self._counting
        roots = self.roots(weighted)
        return lambda values: roots * self._counting(values)

    def of_data(self, weighted: Array) -> Array:
        residual = self.residual(weighted)
        return (residual**2).sum() / 2 if self.loss is None else self.loss.total(residual, self.scale(weighted))

    def objective(self, x: Array, weighted: Array) -> Array:
        return self.of_data(weighted) + self.joint.penalty(x)

    def fall(self, before: tuple[Array, Array], after: tuple[Array, Array]) -> Array:
        """That of a robust objective, between two pairs of parameters and predictions."""
        assert self.loss is not None
        of_data = self.loss.fall(*map(self._counting, (before[1], after[1], self.data / self.std)))
        return of_data + self.joint.penalty(before[0]) - self.joint.penalty(after[0])

    def size(self, x: Array, weighted: Array) -> Array:
        """A robust objective as tolerances see it, in which no outlier counts for more than its pull."""
        pulls = self.roots(weighted) ** 2 * self.residual(weighted)
        return self.scale(weighted) * (pulls**2).sum() / 2 + self.joint.penalty(x)

    def log_likelihood(self, weighted: Array, noise: Array) -> Array:
        """With all its constants, for deviations that are `noise` times `std`."""
        residual = self.residual(weighted) / noise
        terms = residual**2 / 2 if self.loss is None else self.loss.terms(residual, xp.ones_like(noise))
        constant = LOG_ROOT_TWO_PI if self.loss is None else self.loss.log_normaliser()
        return -(terms + xp.log(self.std)).sum() - self.count * (xp.log(noise) + constant)

    def _counting(self, values: Array) -> Array:
        return values if self.counted is None else xp.where(self.counted, values, 0)


def state_misfit(
    model: Callable[[Any], Any], data: Any, std: Any, joint: Joint, bounds: Bounds | None = None, loss: str = "squares"
) -> Misfit:
    """Before anything is measured, the data are `UNMEASURED`."""
    seen: list[Packing] = []
    paired: list[bool] = []

    def flat_model(x: Array) -> Array:
        predicted = predict(model, joint.params(x), std if data is UNMEASURED else data)
        paired.extend(map(jnp.iscomplexobj, jax.tree.leaves(predicted)))
        seen.append(Packing.of(predicted, ""))
        predicted = jax.tree.map(lambda leaf: as_pairs(leaf) if jnp.iscomplexobj(leaf) else leaf, predicted)
        seen.append(Packing.of(predicted, ""))
        if not sum(seen[0].sizes):
            raise ValueError("the model returns no values. It must return a prediction for each entry of data.")
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(predicted)])

    point = jax.ShapeDtypeStruct((joint.size,), real())
    traced, (plain, outputs) = trace(flat_model, point), seen
    zeros = (np.zeros(shape, complex if is_complex else float) for shape, is_complex in zip(plain.shapes, paired))
    given = zeros if data is UNMEASURED else _like(plain, data, "data")
    readings = map(_readings, given, _deviations(plain, std), plain.shapes, plain.names, paired)
    values, deviations, hidden, finite = (list(parts) for parts in zip(*readings))
    kept = np.flatnonzero(outputs.pack(hidden) == 0) if any(map(np.any, hidden)) else None
    if kept is not None and not len(kept):
        raise ValueError("every entry of data is masked or has an infinite std, so there is nothing to fit.")

    def flat(leaves: list[Any]) -> Array:
        return outputs.pack(leaves) if kept is None else outputs.pack(leaves)[kept]

    spare = np.asarray(max(len(flat(values)) - joint.size, 1), real()) if std is None else None
    return Misfit(
        traced if kept is None else trace(lambda x: traced(x)[kept], point),
        flat(values),
        flat(deviations),
        joint,
        bounds,
        state_loss(loss, spare),
        kept,  # type: ignore[arg-type]
        flat(finite) > 0 if is_traced(finite) else None,
        outputs,
        std is not None,
        tuple(paired),
    )


def _readings(given: Any, named_std: tuple[Any, str], shape: tuple[int, ...], name: str, is_complex: bool) -> Any:
    """One array's data and deviations, which entries are known to be left out, and which have a finite deviation."""
    spread, what = named_std
    with jax.ensure_compile_time_eval():
        deviation = require_real(_filled(spread), what)
    require_broadcast(deviation.shape, shape, what, f"data{name}")
    arrays: Any = jnp if is_traced(deviation) else np
    finite = arrays.asarray(deviation) != np.inf
    deviation = require_finite(arrays.where(finite, deviation, 1), what, positive=True)
    value = _data(given, f"data{name}", shape, is_complex, finite & ~np.ma.getmask(spread))
    hidden = np.ma.getmask(given) | np.ma.getmask(spread) | (arrays is np and ~finite)
    both = (..., None) if is_complex else ...
    return value, arrays.asarray(deviation)[both], np.asarray(hidden)[both], arrays.asarray(finite)[both]


def _data(given: Any, what: str, shape: tuple[int, ...], is_complex: bool, counted: Any) -> Array:
    with jax.ensure_compile_time_eval():
        values = require_numbers(_filled(given), what)
        if jnp.iscomplexobj(values) != is_complex:
            raise TypeError(
                f"{what} is {'real' if is_complex else 'complex'}, but the model's result is not. To fit amplitudes, "
                "let the model return its abs; to fit both parts, pass complex data."
            )
        if values.shape != shape:
            raise ValueError(
                f"{what} has shape {values.shape}, but the model predicts shape {shape}. For many data sets, map "
                "least_squares over them with jax.vmap or batch."
            )
        if is_traced(counted) or not np.all(counted):
            values = jnp.where(counted, values, 0)
        return require_finite(as_pairs(values) if is_complex else values, what)


def predict(model: Callable[[Any], Any], params: Any, data: Any) -> Any:
    with users_code("the model"):
        predicted = model(params)
    if isinstance(predicted, list | tuple) and hasattr(data, "shape"):
        predicted = require_numbers(predicted, "the model's result")
    return jax.tree.map(lambda leaf: require_numbers(leaf, "the model's result"), predicted)


def _filled(values: Any) -> Any:
    return values.filled(1) if isinstance(values, np.ma.MaskedArray) else values


def _deviations(outputs: Packing, std: Any) -> list[tuple[Any, str]]:
    """For each of the model's arrays, its deviations and their name in messages."""
    if std is None or isinstance(std, int | float | np.number) or hasattr(std, "shape"):
        return [(1.0 if std is None else std, "std")] * len(outputs.shapes)
    return [(leaf, f"std{name}") for leaf, name in zip(_like(outputs, std, "std"), outputs.names)]


def _like(outputs: Packing, values: Any, what: str) -> list[Any]:
    """The parts of `values` that stand where the model's result has arrays."""
    mismatch = ValueError(
        f"{what} must have the structure of the model's result, {outputs.tree}, but it is a {type(values).__name__}"
        + (f" with the keys {list(values)}." if isinstance(values, dict) else ".")
    )
    try:
        parts = outputs.tree.flatten_up_to(values)
    except (ValueError, TypeError):
        raise mismatch from None
    if any(isinstance(part, dict) for part in parts):
        raise mismatch
    return parts
