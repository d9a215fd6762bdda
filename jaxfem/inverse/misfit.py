"""A model, its data and its priors, as one objective on flat vectors."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfem.base.checks import require_broadcast, require_finite, require_numbers, users_code
from jaxfem.base.closure import Closure, trace
from jaxfem.base.pytree import pytree, replace, static
from jaxfem.base.tracing import as_pairs, from_pairs, is_traced, real
from jaxfem.fitting.bounds import Bounds
from jaxfem.fitting.packing import Packing
from jaxfem.inverse.joint import Joint


@pytree
class Misfit:
    """`model` and `data` are in the order of `outputs`. Without `known_noise`, `std` is one.

    They lack the entries that a mask leaves out. A complex array stands there with a last axis for its two parts, and
    `paired` says which of the model's arrays are such.
    """

    model: Closure
    data: Array
    std: Array
    joint: Joint
    bounds: Bounds | None
    outputs: Packing = static()
    known_noise: bool = static()
    paired: tuple[bool, ...] = static(default=())

    def predicted(self, weighted: Array) -> Any:
        """As the model gives it."""
        leaves = zip(jax.tree.leaves(self.outputs.unpack(weighted * self.std)), self.paired)
        return self.outputs.tree.unflatten(from_pairs(leaf) if paired else leaf for leaf, paired in leaves)

    @property
    def left_out(self) -> int:
        return sum(self.outputs.sizes) - len(self.data)

    def weighted(self, x: Array) -> Array:
        """The prediction in units of the noise. Its Jacobian is the one that all the algebra uses."""
        return self.model(x) / self.std

    def residual(self, weighted: Array) -> Array:
        return weighted - self.data / self.std

    def objective(self, x: Array, weighted: Array) -> Array:
        return ((self.residual(weighted) ** 2).sum() + (self.joint.whiten(x - self.joint.mean()) ** 2).sum()) / 2


def state_misfit(model: Callable[[Any], Any], data: Any, std: Any, joint: Joint, bounds: Bounds | None) -> Misfit:
    seen: list[Packing] = []
    paired: list[bool] = []

    def flat_model(x: Array) -> Array:
        predicted = predict(model, joint.packing.unpack(x), data)
        paired.extend(map(jnp.iscomplexobj, jax.tree.leaves(predicted)))
        seen.append(Packing.of(predicted, ""))
        predicted = jax.tree.map(lambda leaf: as_pairs(leaf) if jnp.iscomplexobj(leaf) else leaf, predicted)
        seen.append(Packing.of(predicted, ""))
        if not sum(seen[0].sizes):
            raise ValueError("the model returns no values. It must return a prediction for each entry of data.")
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(predicted)])

    point = jax.ShapeDtypeStruct((joint.size,), real())
    traced, (plain, outputs) = trace(flat_model, point), seen
    values, deviations, masks = [], [], []
    parts = _like(plain, data, "data"), _deviations(plain, std), plain.shapes, plain.names, paired
    for given, (spread, what), shape, name, is_complex in zip(*parts):
        value, deviation = (
            _data(given, f"data{name}", shape, is_complex),
            require_finite(_filled(spread), what, positive=True),
        )
        require_broadcast(deviation.shape, shape, what, f"data{name}")
        both = (..., None) if is_complex else ...
        values.append(value)
        deviations.append(
            deviation if not is_complex else (deviation if is_traced(deviation) else np.asarray(deviation))[both]
        )
        masks.append(np.asarray(np.ma.getmask(given) | np.ma.getmask(spread))[both])
    misfit = Misfit(
        traced, outputs.pack(values), outputs.pack(deviations), joint, bounds, outputs, std is not None, tuple(paired)
    )
    if not any(map(np.any, masks)):
        return misfit
    if not len(kept := np.flatnonzero(outputs.pack(masks) == 0)):
        raise ValueError("every entry of data is masked, so there is nothing to fit.")
    return replace(misfit, model=trace(lambda x: traced(x)[kept], point), data=misfit.data[kept], std=misfit.std[kept])


def _data(given: Any, what: str, shape: tuple[int, ...], is_complex: bool) -> Array:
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
