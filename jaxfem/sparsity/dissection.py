"""Nested dissection: a binary tree of separators, whose levels are padded so that each is one batch of dense blocks."""

from typing import NamedTuple

import numpy as np

from jaxfem.base.limits import require_memory

# Larger leaves mean fewer levels to compile, but each node then takes that many numbers.
LEAF_SIZES, LEAF_ENTRIES = (48, 256), 2**21
# The complex fronts of a level, their Schur complements and the copies that NumPy makes of both.
BYTES_A_FRONT_ENTRY = 64


class Fronts(NamedTuple):
    """One level of the tree. A front is the nodes that it eliminates, and then the rim of later nodes that they touch.

    Attributes:
        own, rim: (fronts, size), padded with the number of nodes.
        entries: (fronts, own, own + rim), places in the matrix's values. Past those stand a zero and then a one.
        in_parent: (fronts, rim), where each node of the rim stands in the parent's front, or -1.
        from_children: (2 fronts, own + rim), where each node of a front stands in each child's rim, or -1.
    """

    own: np.ndarray
    rim: np.ndarray
    entries: np.ndarray
    in_parent: np.ndarray
    from_children: np.ndarray


def dissect(rows: np.ndarray, columns: np.ndarray, points: np.ndarray) -> list[Fronts]:
    """The levels, from the leaves to the root, for a symmetric pattern with its diagonal and for points (n, dim)."""
    count = len(points)
    depth = max(0, int(np.ceil(np.log2(count / np.clip(LEAF_ENTRIES // count, *LEAF_SIZES)))))
    level, front = _bisect(rows, columns, points, depth)
    levels: list[Fronts] = []
    keys = np.zeros(0, np.int64)
    for height in range(depth, -1, -1):
        nodes, chosen = (
            np.flatnonzero(level == height),
            np.flatnonzero((level[rows] == height) & (level[columns] <= height)),
        )
        touched = np.concatenate(
            [front[rows[chosen]] * count + columns[chosen], keys // count // 2 * count + keys % count]
        )
        keys = np.unique(touched[level[touched % count] < height])
        own, rim = (_padded(part, 2**height, count) for part in (np.sort(front[nodes] * count + nodes), keys))
        members = np.hstack([own, rim])
        require_memory(
            f"the factor of a field on {count:,} nodes",
            BYTES_A_FRONT_ENTRY * members.size * members.shape[1] + 32 * sum(below.entries.size for below in levels),
            "Put the field on a coarser mesh or a lower degree.",
        )
        entries = np.full((*own.shape, members.shape[1]), len(rows), np.int32)
        owner = front[rows[chosen]]
        entries[owner, _places(own, owner, rows[chosen]), _places(members, owner, columns[chosen])] = chosen
        owner, place = np.nonzero(own == count)
        entries[owner, place, place] = len(rows) + 1
        from_children = np.full((2 * len(members) * bool(levels), members.shape[1]), -1, np.int32)
        if levels:
            child, place = np.nonzero(levels[-1].rim < count)
            levels[-1].in_parent[child, place] = _places(members, child // 2, levels[-1].rim[child, place])
            from_children[child, levels[-1].in_parent[child, place]] = place
        levels.append(Fronts(own, rim, entries, np.full(rim.shape, -1, np.int32), from_children))
    return levels


def _bisect(rows: np.ndarray, columns: np.ndarray, points: np.ndarray, depth: int) -> tuple[np.ndarray, np.ndarray]:
    """Each node's level, and its front on that level. Parts are halved along the axis that cuts the fewest nodes."""
    count = len(points)
    level, part = np.full(count, depth), np.zeros(count, np.int64)
    orders = np.argsort(points.T, axis=1, kind="stable")
    for height in range(depth):
        left = level == depth
        rows, columns = (ends[left[rows] & left[columns]] for ends in (rows, columns))
        sizes = np.bincount(part[left], minlength=2**height)
        middles = np.cumsum(sizes) - sizes // 2
        upper, cut = np.zeros((2, len(orders), count), bool)
        for axis, order in enumerate(orders):
            order = order[left[order]]
            order = order[np.argsort(part[order], kind="stable")]
            upper[axis, order] = np.arange(len(order)) >= middles[part[order]]
            cut[axis, rows[~upper[axis, rows] & upper[axis, columns]]] = True
        best = (
            np.argmin([np.bincount(part[nodes], minlength=2**height) for nodes in cut], axis=0)[part],
            np.arange(count),
        )
        level[cut[best]] = height
        part = np.where(level == depth, 2 * part + upper[best], part)
    return level, part


def _padded(keys: np.ndarray, fronts: int, count: int) -> np.ndarray:
    """Sorted keys, front × count + node, as a row of nodes for each front."""
    owner, nodes = np.divmod(keys, count)
    places = np.arange(len(keys)) - np.searchsorted(owner, owner)
    table = np.full((fronts, places.max(initial=0) + 1), count, np.int32)
    table[owner, places] = nodes
    return table


def _places(table: np.ndarray, fronts: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Where each node stands in its front's row."""
    stride = np.int64(table.max()) + 1
    keys = (np.arange(len(table))[:, None] * stride + table).ravel()
    order = np.argsort(keys)
    return order[np.searchsorted(keys[order], fronts * stride + nodes)] % table.shape[1]
