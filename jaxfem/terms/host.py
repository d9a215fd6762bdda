"""Fields as NumPy arrays, for files and plots, which should compile nothing."""

from typing import Any, NamedTuple

import numpy as np

from jaxfem.base.checks import with_gaps
from jaxfem.base.tracing import is_traced
from jaxfem.reference.element import Element
from jaxfem.reference.quadrature import cell_rule
from jaxfem.spaces.quadrature_points import default_rule
from jaxfem.spaces.space import Space, require_same_mesh
from jaxfem.terms.coefficients import Nodal, PerCell, PerPoint


class HostField(NamedTuple):
    """Values (nodes, ...) on a space, or with no space, (cells, ...)."""

    values: np.ndarray
    space: Space | None

    def at(self, cells: Any, reference: np.ndarray) -> np.ndarray:
        """The values (cells, points, ...) at reference points (points, dim) in the chosen cells."""
        if self.space is None:
            return np.repeat(self.values[cells][:, None], len(reference), axis=1)
        local = self.values[self.space.cell_dofs[cells]]
        return np.einsum("pk,ck...->cp...", self.space.element.values(reference), local)

    def at_nodes(self, element: Element, numbers: np.ndarray) -> np.ndarray:
        """The values at the nodes of another element, which are `numbers` (cells, k) on the same mesh."""
        if self.space is not None and self.space.element == element:
            return self.values
        values = np.empty((numbers.max() + 1, *self.values.shape[1:]))
        values[numbers] = self.at(slice(None), element.points)
        return values


def host_field(V: Space, field: Any, what: str) -> HostField:
    """From nodal values, `Nodal`, `PerCell` or `PerPoint`. A bare array is per cell only if it cannot be nodal."""
    if is_traced((V, field)):
        raise TypeError(f"{what} is traced. Return it from the transformed function, and plot or write it there.")
    if isinstance(field, PerPoint):
        field = PerCell(_averaged(V, np.asarray(field.values)))
    values = with_gaps(field.values if isinstance(field, Nodal | PerCell) else field)
    if values.dtype.kind not in "fiub":
        raise TypeError(f"{what} must be real nodal values, Nodal or PerCell. For a formula, use interpolate(V, f).")
    space: Space | None = V
    if isinstance(field, Nodal):
        space = V if field.space is None else require_same_mesh(V, field.space, f"the space of {what}")
    elif isinstance(field, PerCell) or values.shape[:1] == (V.n_cells,) != (V.n_dofs,):
        space = None
    if values.shape[:1] != (V.n_cells if space is None else space.n_dofs,):
        raise ValueError(
            f"{what} has shape {values.shape}, but it needs one value for each of {(space or V).n_dofs} nodes, or "
            f"as PerCell, for each of {V.n_cells} cells."
        )
    return HostField(values.astype(float), space)


def _averaged(V: Space, values: np.ndarray) -> np.ndarray:
    """Over each cell's points: by their weights, if they are those of the default rule."""
    weights = cell_rule(default_rule(V), V.mesh.cell)[1]
    return np.average(values, 1, weights if len(weights) == values.shape[1] else None)
