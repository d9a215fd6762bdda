"""Fields as NumPy arrays, for files and plots, which should compile nothing."""

from typing import Any, NamedTuple

import numpy as np

from jaxfem.base.checks import with_gaps
from jaxfem.base.drivers import driver
from jaxfem.base.tracing import is_traced
from jaxfem.reference.element import Element
from jaxfem.reference.quadrature import cell_rule
from jaxfem.spaces.basis import field_values
from jaxfem.spaces.quadrature_points import default_rule, in_cells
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
        W = self.space
        if W.element.nodal:
            return np.einsum("pk,ck...->cp...", W.element.values(reference), self.values[W.cell_dofs[cells]])
        with driver(numpy=True):
            points = in_cells(W, tuple(map(tuple, reference.tolist())), np.arange(W.n_cells)[cells])
            return np.moveaxis(np.asarray(field_values(W, points, self.values)), (-1, -2), (0, 1))

    def at_nodes(self, element: Element, numbers: np.ndarray) -> np.ndarray:
        """The values at the nodes of another element, which are `numbers` (cells, k) on the same mesh."""
        if self.space is not None and self.space.element == element and np.array_equal(self.space.cell_dofs, numbers):
            return self.values
        local = self.at(slice(None), element.points)
        values = np.empty((numbers.max() + 1, *local.shape[2:]), local.dtype)
        values[numbers] = local
        return values

    @property
    def degree(self) -> int:
        return 0 if self.space is None else self.space.element.highest

    @property
    def jumps(self) -> bool:
        """Whether it has nodes that cells do not agree on."""
        return self.space is not None and (not self.space.element.continuous or bool(self.space.jumps))


def real_fields(fields: dict[str, HostField]) -> dict[str, HostField]:
    """For a file, in which a complex field is two."""
    found = []
    for name, field in fields.items():
        parts = (
            {"_real": field.values.real, "_imag": field.values.imag}
            if np.iscomplexobj(field.values)
            else {"": field.values}
        )
        found += [(name + ending, field._replace(values=values)) for ending, values in parts.items()]
    if len(dict(found)) < len(found):
        raise ValueError(
            f"the fields would be {', '.join(name for name, _ in found)}, with one name twice. Rename one."
        )
    return dict(found)


def host_field(V: Space, field: Any, what: str) -> HostField:
    """From nodal values, `Nodal`, `PerCell` or `PerPoint`. A bare array is per cell only if it cannot be nodal."""
    if is_traced((V, field)):
        raise TypeError(f"{what} is traced. Return it from the transformed function, and plot or write it there.")
    if isinstance(field, PerPoint):
        field = PerCell(_averaged(V, np.asarray(field.values)))
    values = with_gaps(field.values if isinstance(field, Nodal | PerCell) else field)
    if values.dtype.kind not in "fiubc":
        raise TypeError(f"{what} must be nodal values, Nodal or PerCell. For a formula, use interpolate(V, f).")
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
    return HostField(values.astype(np.result_type(values, float)), space if space is None or space.degree else None)


def _averaged(V: Space, values: np.ndarray) -> np.ndarray:
    """Over each cell's points: by their weights, if they are those of the default rule."""
    weights = cell_rule(default_rule(V), V.mesh.cell)[1]
    return np.average(values, 1, weights if len(weights) == values.shape[1] else None)
