"""Padding 1D spaces to a common size, so that a study over many meshes compiles once."""

import numpy as np

from jaxfem.base.pytree import replace
from jaxfem.spaces.space import Space
from jaxfem.sparsity.chain import Chain


def can_pad(V: Space) -> bool:
    return isinstance(V.layout, Chain) and not V.mesh.regions


def pad_space(V: Space, n_cells: int) -> Space:
    """The space with weightless copies of its last cell added, up to `n_cells`."""
    extra = n_cells - V.n_cells

    def longer(array: np.ndarray, by: int, axis: int = 0) -> np.ndarray:
        return np.take(np.asarray(array), np.arange(array.shape[axis] + by), axis, mode="clip")

    layout = Chain(n_cells, V.degree)
    cell_nodes = V.degree * np.arange(n_cells, dtype=np.int32) + np.arange(V.degree + 1, dtype=np.int32)[:, None]
    mesh = replace(V.mesh, points=longer(V.mesh.points, extra), cells=longer(V.mesh.cells, extra), neighbours=None)
    return replace(
        V,
        mesh=mesh,
        points=longer(V.points, extra * V.degree),
        cell_points=longer(V.cell_points, extra, axis=1),
        corners=None,
        remainders=None if V.remainders is None else longer(np.asarray(V.remainders), extra, axis=2),
        cell_nodes=cell_nodes,
        orientation=np.pad(V.orientation, (0, extra)),
        homes=longer(V.homes, extra * V.degree),
        search_order=longer(V.search_order, extra),
        layout=layout,
        padding=np.arange(layout.n_nodes) >= V.n_dofs,
    )
