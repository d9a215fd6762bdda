"""A model, its data and its priors, as one objective on flat vectors."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfem.base.checks import require_broadcast, require_finite, require_real, users_code
from jaxfem.base.closure import Closure, trace
from jaxfem.base.pytree import pytree, replace, static
from jaxfem.base.tracing import real
from jaxfem.fitting.bounds import Bounds
from jaxfem.fitting.packing import Packing
from jaxfem.inverse.joint import Joint


@pytree
class Misfit:
    """`model` and `data` are in the order of `outputs`. Without `known_noise`, `std` is one.

    They lack the entries that a mask leaves out.
    """

    model: Closure
    data: Array
    std: Array
    joint: Joint
    bounds: Bounds | None
    outputs: Packing = static()
    known_noise: bool = static()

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

    def flat_model(x: Array) -> Array:
        predicted = predict(model, joint.packing.unpack(x), data)
        seen.append(Packing.of(predicted, ""))
        if not sum(seen[0].sizes):
            raise ValueError("the model returns no values. It must return a prediction for each entry of data.")
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(predicted)])

    point = jax.ShapeDtypeStruct((joint.size,), real())
    traced, outputs = trace(flat_model, point), seen[0]
    given, spreads = _like(outputs, data, "data"), _deviations(outputs, std)
    values = [require_finite(_filled(leaf), f"data{name}") for leaf, name in zip(given, outputs.names)]
    for leaf, shape, name in zip(values, outputs.shapes, outputs.names):
        if leaf.shape != shape:
            raise ValueError(
                f"data{name} has shape {leaf.shape}, but the model predicts shape {shape}. For many data sets, map "
                "least_squares over them with jax.vmap or batch."
            )
    deviations = []
    for (spread, what), shape, name in zip(spreads, outputs.shapes, outputs.names):
        deviations.append(require_finite(_filled(spread), what, positive=True))
        require_broadcast(deviations[-1].shape, shape, what, f"data{name}")
    misfit = Misfit(traced, outputs.pack(values), outputs.pack(deviations), joint, bounds, outputs, std is not None)
    masks = [np.ma.getmask(leaf) | np.ma.getmask(spread) for leaf, (spread, _) in zip(given, spreads)]
    if not any(map(np.any, masks)):
        return misfit
    if not len(kept := np.flatnonzero(outputs.pack(masks) == 0)):
        raise ValueError("every entry of data is masked, so there is nothing to fit.")
    return replace(misfit, model=trace(lambda x: traced(x)[kept], point), data=misfit.data[kept], std=misfit.std[kept])


def predict(model: Callable[[Any], Any], params: Any, data: Any) -> Any:
    with users_code("the model"):
        predicted = model(params)
    if isinstance(predicted, list | tuple) and hasattr(data, "shape"):
        predicted = require_real(predicted, "the model's result")
    return jax.tree.map(lambda leaf: require_real(leaf, "the model's result"), predicted)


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
