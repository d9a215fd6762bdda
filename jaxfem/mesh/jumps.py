"""Giving a node a number for each side of the inner parts across which u may jump."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfem.base.arrays import inverse_permutation
from jaxfem.base.checks import require_name
from jaxfem.mesh.mesh import Mesh, cell_centres
from jaxfem.mesh.numbering import node_points
from jaxfem.mesh.topology import find_both_sides
from jaxfem.reference.element import Element

Jumps = Sequence[str] | str | None


def require_jumps(mesh: Mesh, jumps: Jumps) -> tuple[str, ...]:
    listed: Any = [] if jumps is None else jumps if isinstance(jumps, list | tuple | set) else [jumps]
    return tuple(sorted({require_name(name, mesh.boundaries, "boundary") for name in listed}))


def split_nodes(
    mesh: Mesh, element: Element, numbers: np.ndarray, jumps: tuple[str, ...], seams: np.ndarray | None = None
) -> np.ndarray:
    """The numbers (cells, k) in which cells share a node only if they reach each other around it without a jump.

    So a node has three numbers where three joints meet, and one at a crack's tip. `seams` are further pairs of sides
    that meet. The copies come last, but in 1D all the nodes run from left to right.
    """
    from scipy.sparse import coo_array, csgraph

    def places(sides: np.ndarray) -> np.ndarray:
        cells, local = np.divmod(sides, len(mesh.cell.facets))
        return cells[..., None] * element.size + element.facet_nodes[local]

    cuts, flat = {name: _inner_sides(mesh, name) for name in jumps}, numbers.ravel()
    cut = np.concatenate(list(cuts.values()), axis=1)
    on_cut = np.isin(flat, flat[places(cut)])
    pairs = mesh.neighbours[~np.isin(mesh.neighbours[:, 0], cut)]
    first, second = places((pairs if seams is None else np.concatenate([pairs, seams])).T)
    near = on_cut[first].any(1)
    first, second = np.broadcast_arrays(first[near, :, None], second[near, None])
    same = (flat[first] == flat[second]) & on_cut[first]
    links = coo_array((np.ones(same.sum()), (first[same], second[same])), (flat.size,) * 2)
    _, leaders, copies = np.unique(csgraph.connected_components(links, False)[1][on_cut], True, True)
    labels = flat[on_cut][leaders]
    further = np.setdiff1d(np.arange(len(labels)), np.unique(labels, return_index=True)[1])
    labels[further] = flat.max() + 1 + np.arange(len(further))
    split = flat.copy()
    split[on_cut] = labels[copies]
    for name, sides in cuts.items():
        if np.array_equal(*np.sort(split[places(sides)])):
            raise ValueError(
                f"all the nodes of {name!r} lie on its rim, where u has one value, so u could not jump there. Refine "
                "the mesh, or raise the degree."
            )
    numbers = split.reshape(numbers.shape)
    return _left_to_right(mesh, element, numbers) if mesh.dim == 1 and seams is None else numbers


def _inner_sides(mesh: Mesh, name: str) -> np.ndarray:
    sides = find_both_sides(mesh.cell, mesh.cells, mesh.boundaries[name])
    if (sides[0] == sides[1]).any():
        raise ValueError(
            f"jumps lists {name!r}, but that part has facets on the outside, with a cell on one side only. Name the "
            "facets between cells with mark. If the two bodies were meshed apart, mesh them so that they share nodes."
        )
    return sides


def _left_to_right(mesh: Mesh, element: Element, numbers: np.ndarray) -> np.ndarray:
    centres = np.empty(numbers.max() + 1)
    centres[numbers] = cell_centres(mesh)
    return inverse_permutation(np.lexsort((centres, node_points(mesh, element, numbers)[:, 0])))[numbers]
