"""Groups of neighbouring nodes, which become multigrid's coarse unknowns (Vaněk, Mandel and Brezina, 1996)."""

import numpy as np

from jaxfem.sparsity.patterns import Pattern, entry_rows


def aggregate(graph: Pattern) -> np.ndarray:
    """Each node's aggregate, in a symmetric graph with no diagonal.

    A root takes all its neighbours, and each node that is left joins its first neighbour's aggregate. Nodes with no
    edge at all are solved by the smoother, so they share the last aggregate.
    """
    roots, rows = _roots(graph), entry_rows(graph)
    aggregates = np.full(graph.shape[0], len(roots), np.int32)
    aggregates[roots] = np.arange(len(roots))
    for _ in range(2):
        taken = aggregates < len(roots)
        joining = np.flatnonzero(taken[graph.indices] & ~taken[rows])
        first = joining[np.diff(rows[joining], prepend=-1) != 0]
        aggregates[rows[first]] = aggregates[graph.indices[first]]
    return aggregates


def _roots(graph: Pattern) -> np.ndarray:
    """In order, each node that shares no neighbour with an earlier root. One choice leads to the next."""
    starts, neighbours, roots = graph.indptr.data, graph.indices.data, []
    taken = bytearray((np.diff(graph.indptr) == 0).tobytes())
    node = taken.find(0)
    while node >= 0:
        around = neighbours[starts[node] : starts[node + 1]]
        for other in around:
            if taken[other]:
                break
        else:
            roots.append(node)
            taken[node] = 1
            for other in around:
                taken[other] = 1
        node = taken.find(0, node + 1)
    return np.array(roots, np.int32)
