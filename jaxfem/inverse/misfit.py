"""A model, its data and its priors, as one objective on flat vectors."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfem.base.checks import require_broadcast, require_finite, require_real, users_code
from jaxfem.base.closure import Closure, trace
from jaxfem.base.pytree import pytree, static
from jaxfem.base.tracing import real
from jaxfem.fitting.bounds import Bounds
from jaxfem.fitting.packing import Packing
from jaxfem.inverse.joint import Joint


@pytree
class Misfit:
    """`model` and `data` are in the order of `outputs`. Without `known_noise`, `std` is one."""

    model: Closure
    data: Array
    std: Array
    joint: Joint
    bounds: Bounds | None
    outputs: Packing = static()
    known_noise: bool = static()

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
        with users_code("the model"):
            predicted = model(joint.packing.unpack(x))
        if isinstance(predicted, list | tuple) and hasattr(data, "shape"):
            predicted = require_real(predicted, "the model's result")
        predicted = jax.tree.map(lambda leaf: require_real(leaf, "the model's result"), predicted)
        seen.append(Packing.of(predicted, ""))
        if not sum(seen[0].sizes):
            raise ValueError("the model returns no values. It must return a prediction for each entry of data.")
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(predicted)])

    traced = trace(flat_model, jax.ShapeDtypeStruct((joint.size,), real()))
    outputs = seen[0]
    values = [require_finite(leaf, f"data{name}") for leaf, name in zip(_like(outputs, data, "data"), outputs.names)]
    for leaf, shape, name in zip(values, outputs.shapes, outputs.names):
        if leaf.shape != shape:
            raise ValueError(
                f"data{name} has shape {leaf.shape}, but the model predicts shape {shape}. For many data sets, map "
                "least_squares over them with jax.vmap or batch."
            )
    return Misfit(traced, outputs.pack(values), _deviations(outputs, std), joint, bounds, outputs, std is not None)


def _deviations(outputs: Packing, std: Any) -> Array:
    if std is None:
        return outputs.pack([1.0] * len(outputs.shapes))
    shared = isinstance(std, int | float | np.number) or hasattr(std, "shape")
    given = [std] * len(outputs.shapes) if shared else _like(outputs, std, "std")
    leaves = [
        require_finite(leaf, "std" + name * (not shared), positive=True) for leaf, name in zip(given, outputs.names)
    ]
    for leaf, shape, name in zip(leaves, outputs.shapes, outputs.names):
        require_broadcast(leaf.shape, shape, "std" + name * (not shared), f"data{name}")
    return outputs.pack(leaves)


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
