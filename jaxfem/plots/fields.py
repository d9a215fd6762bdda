"""Drawing a function on a space."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfem.mesh.mesh import Mesh, cell_centres, host_mesh
from jaxfem.mesh.topology import OBLIQUE
from jaxfem.plots.axes import axes_for, frame
from jaxfem.plots.colours import add_colour_bar, colours_for
from jaxfem.plots.meshes import draw_mesh
from jaxfem.plots.parts import Part, part_label, taken
from jaxfem.plots.surface import Patches, visible
from jaxfem.spaces.lagrange import lagrange
from jaxfem.spaces.space import Space, require_space
from jaxfem.terms.coefficients import Field
from jaxfem.terms.host import HostField, host_field

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Along the longer side of a mesh.
ARROWS = 20


def plot(
    V: Space | Mesh,
    u: Field | None = None,
    ax: "Axes | None" = None,
    *,
    field: Field | None = None,
    scale: float | None = None,
    label: str | None = None,
    colorbar: bool = True,
    part: Part = "real",
    **style: Any,
) -> Any:
    """Draw u: as a curve in 1D, in colour in 2D, and on the surface in 3D. Returns the axes.

    With no u, draw the mesh and its named parts. A vector with a component for each axis is drawn as the
    deformed shape, and a Raviart-Thomas or Nedelec field by its size, with arrows in 2D. Data of both signs get colours
    that are white at zero. `style` goes to Matplotlib.

    Args:
        u: nodal values, `Nodal` or `PerCell`.
        field: what to colour a deformed shape by; by default the displacement's size.
        scale: multiplies the displacement. By default a small one is enlarged, and the title says so.
        label: for the legend in 1D, and else for the colour bar.
        part: what to show of a complex field: "real", "imag", "abs" or "phase".

    Example:
        >>> V = fem.lagrange(fem.interval(0, 1, 4))
        >>> print(fem.plot(V, 2 * V.points).lines[0].get_ydata().max())
        2.0
    """
    if u is None:
        mesh = host_mesh(V.mesh if isinstance(V, Space) else V)
        ax = axes_for(mesh.dim, ax)
        draw_mesh(ax, mesh)
        return ax
    V = lagrange(V) if isinstance(V, Mesh) else V
    require_space(V)
    shown, colours = host_field(V, u, "u"), host_field(V, u if field is None else field, "the field")
    mesh, ax = host_mesh(V.mesh), axes_for(V.dim, ax)
    degree = max(mesh.geometry.degree, shown.degree, colours.degree)
    label = part_label(label, part, colours.values)
    if V.dim == 1:
        _draw_curve(ax, visible(mesh, 1 if degree == 1 else 8 * degree), shown, part, label, style)
        return ax
    parts = 1 if degree == 1 and mesh.geometry.affine else 2 * degree
    # Matplotlib gives each piece of a 3D surface a single colour.
    patches = visible(mesh, parts if V.dim == 2 else max(parts, round(40 / mesh.n_cells ** (1 / 3))))
    positions, values = patches.positions(), taken(patches.values(colours), part)
    if shown.space is not None and shown.values.shape[1:] == (V.dim,):
        positions = _deformed(ax, positions, taken(patches.values(shown), "imag" if part == "imag" else "real"), scale)
    if values.ndim > 2:
        values = values.reshape(*values.shape[:2], -1)
        values = values[..., 0] if values.shape[-1] == 1 else np.linalg.norm(values, axis=-1)
    drawn = (_draw_flat if V.dim == 2 else _draw_surface)(ax, patches, positions, values, colours_for(values, style))
    if V.dim == 2 and shown.space is not None and shown.space.element.shape and part in ("real", "imag"):
        _draw_arrows(ax, mesh, shown, part)
    frame(ax, positions)
    if colorbar:
        add_colour_bar(ax, drawn, label)
    return ax


def _draw_curve(
    ax: Any, patches: Patches, field: HostField, part: Part, label: str | None, style: dict[str, Any]
) -> None:
    x, values = patches.positions()[..., 0], taken(patches.values(field), part)
    backwards = x[:, 0] > x[:, -1]
    x[backwards], values[backwards] = x[backwards, ::-1], values[backwards, ::-1]
    order = np.argsort(x[:, 0])
    x, values = x[order], values[order]
    gaps = (np.flatnonzero(x[1:, 0] != x[:-1, -1]) + 1) * x.shape[1]
    ax.plot(
        np.insert(x.ravel(), gaps, np.nan),
        np.insert(values.reshape(x.size, -1), gaps, np.nan, axis=0),
        label=label,
        **style,
    )
    ax.set(xlabel="x", ylabel=ax.get_ylabel() or part_label(None, part, field.values) or "u")


def _draw_arrows(ax: Any, mesh: Mesh, field: HostField, part: Part) -> None:
    """At the centre of one cell in each square of a grid. They all have one length, since the colour gives the size."""
    centres, spacing = cell_centres(mesh), np.ptp(mesh.points, axis=0).max() / ARROWS
    squares, within = np.divmod((centres - mesh.points.min(0)) / spacing, 1)
    order = np.argsort(((within - OBLIQUE[:2] / 2) ** 2).sum(1), kind="stable")
    cells = order[np.unique(squares[order], axis=0, return_index=True)[1]]
    vectors = taken(field.at(cells, np.mean(mesh.cell.vertices, axis=0)[None])[:, 0], part)
    sizes = np.linalg.norm(vectors, axis=1, keepdims=True)
    steps = 0.7 * spacing * vectors / np.where(sizes > 1e-9 * np.nanmax(sizes), sizes, np.inf)
    ax.quiver(*centres[cells].T, *steps.T, color="white", pivot="middle", angles="xy", scale_units="xy", scale=1)


def _deformed(ax: Any, positions: np.ndarray, displacement: np.ndarray, scale: float | None) -> np.ndarray:
    if scale is None:
        share = np.abs(displacement).max() / np.ptp(positions, axis=(0, 1)).max()
        scale = float(f"{0.1 / share:.1g}") if 0 < share < 0.05 else 1.0
    if scale not in (0, 1):
        ax.set_title(f"displacement × {scale:g}")
    return positions + scale * np.nan_to_num(displacement)


def _draw_flat(ax: Any, patches: Patches, positions: np.ndarray, values: np.ndarray, style: dict[str, Any]) -> Any:
    pieces = patches.pieces()
    pieces = pieces if patches.shape.simplex else pieces[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)
    triangles = (pieces + positions.shape[1] * np.arange(len(positions))[:, None, None]).reshape(-1, 3)
    x, y = positions.reshape(-1, 2).T
    return ax.tripcolor(
        x, y, values.ravel(), triangles=triangles, **{"shading": "gouraud", "rasterized": True, **style}
    )


def _draw_surface(ax: Any, patches: Patches, positions: np.ndarray, values: np.ndarray, style: dict[str, Any]) -> Any:
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    pieces, style = patches.pieces(), {"antialiased": False, "linewidths": 0, **style}
    limits = style.pop("vmin", np.nanmin(values)), style.pop("vmax", np.nanmax(values))
    surface = Poly3DCollection(positions[:, pieces].reshape(-1, pieces.shape[1], 3), **style)
    surface.set_array(values[:, pieces].mean(-1).ravel())
    surface.set_clim(*limits)
    ax.add_collection3d(surface)
    return surface
