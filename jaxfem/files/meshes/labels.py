"""Finding nodes and elements by the numbers that a file gives them, or by their positions."""

import numpy as np

from jaxfem.files.errors import Damaged

# Copies of a point differ by at most this share of the largest coordinate. We look at this many of the nearest.
ROUNDING, COPIES = 1e-14, 8


class Labels:
    """Numbers in any order and with any gaps. `kind` is "node" or "element"."""

    def __init__(self, numbers: np.ndarray, kind: str) -> None:
        self.order = np.argsort(numbers, kind="stable")
        self.sorted, self.kind = numbers[self.order], kind
        steps = np.diff(self.sorted)
        if (steps == 0).any():
            raise Damaged(f"it lists {kind} {self.sorted[np.argmax(steps == 0)]} twice")
        self.gapless = bool((steps == 1).all())

    def find(self, wanted: np.ndarray) -> np.ndarray:
        """Their rows, or -1."""
        if len(self.sorted) == 0:
            return np.full(wanted.shape, -1)
        places = wanted - self.sorted[0] if self.gapless else np.searchsorted(self.sorted, wanted)
        np.clip(places, 0, len(self.sorted) - 1, out=places)
        return np.where(self.sorted[places] == wanted, self.order[places], -1)

    def rows(self, wanted: np.ndarray) -> np.ndarray:
        rows = self.find(wanted)
        if (rows < 0).any():
            raise Damaged(f"it names a {self.kind} that is not listed, number {wanted[rows < 0][0]}")
        return rows

    def between(self, first: int, last: int, step: int) -> np.ndarray:
        """The rows of those that a range holds. The range itself may be far too long to write out."""
        span = slice(np.searchsorted(self.sorted, first), np.searchsorted(self.sorted, last, "right"))
        return self.order[span][(self.sorted[span] - first) % step == 0]


def merge_pieces(pieces: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """All the points, and each piece's numbers among them.

    Points that several pieces share become one. Those that coincide within a piece stay apart, as a crack's do.
    """
    points = np.concatenate([np.pad(piece, ((0, 0), (0, 3 - piece.shape[1]))) for piece in pieces], dtype=float)
    numbers, sizes = np.arange(len(points)), [len(piece) for piece in pieces]
    if len(pieces) > 1 and len(points) and np.isfinite(points).all():
        owners, firsts = np.repeat(np.arange(len(pieces)), sizes), _first_at_same_place(points)
        numbers = np.where(owners == owners[firsts], numbers, firsts)
    return points, np.split(numbers, np.cumsum(sizes)[:-1])


def _first_at_same_place(points: np.ndarray) -> np.ndarray:
    """Each process may have rounded a shared point in its own way."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    # Equal points would make the tree slow.
    order = np.lexsort(points.T)
    starts = np.append(True, (points[order[1:]] != points[order[:-1]]).any(1))
    distinct, place = points[order[starts]] / max(np.abs(points).max(), 1e-300), np.empty(len(points), int)
    place[order] = np.cumsum(starts) - 1
    near = KDTree(distinct).query(distinct, COPIES, distance_upper_bound=ROUNDING)[1]
    rows, columns = np.nonzero(near < len(distinct))
    graph = coo_array((np.ones(len(rows)), (rows, near[rows, columns])), (len(distinct),) * 2)
    groups = connected_components(graph, directed=False)[1][place]
    return np.unique(groups, return_index=True)[1][groups]
