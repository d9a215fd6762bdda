"""Parameters as one flat vector, and arguments that are given for some of them by key."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfem.base.checks import suggestion
from jaxfem.base.tracing import is_traced, real


@dataclasses.dataclass(frozen=True)
class Packing:
    """Where the leaves of a pytree lie in a vector. `shapes` and `names` follow the tree, and the vector `order`."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    names: tuple[str, ...]
    order: tuple[int, ...]

    @staticmethod
    def of(values: Any, what: str) -> "Packing":
        entries, tree = jax.tree.flatten_with_path(values)
        shapes = tuple(leaf.shape if hasattr(leaf, "shape") else () for _, leaf in entries)
        names = tuple(what + jax.tree_util.keystr(path) for path, _ in entries)
        return Packing(tree, shapes, names, tuple(range(len(shapes))))

    @property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    @property
    def spans(self) -> list[slice]:
        ends = dict(zip(self.order, np.cumsum([self.sizes[leaf] for leaf in self.order]).tolist()))
        return [slice(ends[leaf] - size, ends[leaf]) for leaf, size in enumerate(self.sizes)]

    def pack(self, leaves: Sequence[Any]) -> Any:
        """Each leaf is broadcast to its shape. Known values stay on the host, where that compiles nothing."""
        xp = jnp if is_traced(leaves) else np
        return xp.concatenate(
            [xp.broadcast_to(xp.asarray(leaves[k], real()), self.shapes[k]).ravel() for k in self.order]
        )

    def unpack(self, vectors: Array) -> Any:
        """The pytree, for vectors along the last axis."""
        leading = vectors.shape[:-1]
        return self.tree.unflatten(
            vectors[..., span].reshape(leading + shape) for span, shape in zip(self.spans, self.shapes)
        )


def by_leaf(given: Any, params: Any, what: str) -> list[Any]:
    """For each leaf of params, what applies to it: `given` itself, or what it holds under the leaf's keys, or None."""
    if not isinstance(given, Mapping):
        return [given] * len(jax.tree.leaves(params))
    children, _ = jax.tree.flatten_with_path(params, is_leaf=lambda node: node is not params)
    if not all(path for path, _ in children):
        raise ValueError(f"{what} is a dict, but it is for a single array, which has no keys. Pass its entry alone.")
    keys = [_key(path[0]) for path, _ in children]
    for key in given:
        if key not in keys:
            known = list(map(str, keys))
            raise ValueError(f"{what} names {key!r}, but params has: {', '.join(known)}.{suggestion(key, known)}")
    return [
        entry for key, (_, child) in zip(keys, children) for entry in by_leaf(given.get(key), child, f"{what}[{key!r}]")
    ]


def _key(entry: Any) -> Any:
    return next(getattr(entry, kind) for kind in ("key", "name", "idx") if hasattr(entry, kind))
