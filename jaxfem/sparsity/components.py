"""Which component of which field each value of a vector is."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxfem.base.drivers import xp


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Components:
    """One field's vector is (nodes, width). Several fields lie end to end in one column, each node by node.

    Attributes:
        widths, counts: each field's values at a node, and its nodes. One field's need not be counted.
        nodal: for each field, whether equal values at all the nodes make a constant.
    """

    widths: tuple[int, ...]
    counts: tuple[int, ...] = (-1,)
    nodal: tuple[bool, ...] = (True,)

    def __len__(self) -> int:
        return sum(self.widths)

    @property
    def several(self) -> bool:
        return len(self.widths) > 1

    @property
    def shape(self) -> tuple[int, int]:
        return (self.starts[-1], 1) if self.several else (self.counts[0], self.widths[0])

    @property
    def starts(self) -> list[int]:
        """Where each field begins in the flattened vector, and where the last ends."""
        return [0, *itertools.accumulate(count * width for count, width in zip(self.counts, self.widths))]

    @property
    def constants(self) -> np.ndarray:
        """`nodal` for each component."""
        return np.repeat(self.nodal, self.widths)

    def of_field(self, field: int) -> range:
        return range(sum(self.widths[:field]), sum(self.widths[: field + 1]))

    def first_values(self) -> np.ndarray:
        """The place of each component at its field's first node, in the flattened vector."""
        return np.concatenate([start + np.arange(width) for start, width in zip(self.starts, self.widths)])

    def split(self, x: Any) -> list[Array]:
        """Each field's values (..., nodes, width), from vectors with any leading axes."""
        if not self.several:
            return [x]
        parts = xp.split(x, self.starts[1:-1], axis=-2)
        return [part.reshape(*x.shape[:-2], -1, width) for part, width in zip(parts, self.widths)]

    def join(self, parts: Sequence[Any]) -> Array:
        """The inverse of `split`. Each part is broadcast to its field."""
        whole = [xp.broadcast_to(part, shape) for part, shape in zip(parts, zip(self.counts, self.widths))]
        return xp.concatenate([part.reshape(-1, 1) for part in whole]) if self.several else whole[0]

    def each(self, values: Any) -> Any:
        """From a number for each component, what broadcasts to a vector."""
        if not self.several or np.ndim(values) == 0:
            return values
        return self.join(xp.split(xp.asarray(values), np.cumsum(self.widths)[:-1]))

    def apart(self, x: Array, fill: Any = 0) -> Array:
        """A vector with a column for each component, to reduce along the first axis."""
        if not self.several:
            return x.reshape(-1, len(self))
        labels = np.arange(len(self), dtype=np.int32)
        return xp.where(self.each(labels) == labels, x.reshape(-1, 1), np.asarray(fill, x.dtype))


def for_components(values: Array, width: int) -> Array:
    """Entries (..., 1, 1) as the blocks (..., width, width) that apply them to each component, or each pair."""
    if not xp.iscomplexobj(values):
        return values * xp.eye(width, dtype=values.dtype)
    turn = np.kron(np.eye(width // 2), [[0, -1], [1, 0]]).astype(values.real.dtype)
    return values.real * np.eye(width, dtype=turn.dtype) + values.imag * turn
