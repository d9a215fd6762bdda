"""Drawing a mesh with its named parts."""

from typing import Any

import numpy as np

from jaxfem.mesh.mesh import Mesh
from jaxfem.mesh.topology import find_sides
from jaxfem.plots.axes import frame
from jaxfem.plots.surface import boundary, visible
from jaxfem.terms.host import HostField

REGION_COLOURS = ("#dbe7f3", "#fde3c8", "#d9efd6", "#f3d6d6", "#e6dcf0", "#f4f0c8")


def draw_mesh(ax: Any, mesh: Mesh) -> None:
    from matplotlib.collections import LineCollection, PolyCollection
    from matplotlib.patches import Patch

    names = [name for name in mesh.boundaries if name != "boundary"] or ["boundary"]
    colours = {name: f"C{k}" for k, name in enumerate(names)}
    if mesh.dim == 1:
        _draw_line(ax, mesh, colours)
        return
    parts = 1 if mesh.geometry.degree == 1 else 4
    patches = visible(mesh, parts)
    outlines = patches.positions()[:, patches.outline()]
    region = np.zeros(mesh.n_cells)
    for k, cells in enumerate(mesh.regions.values(), 1):
        region[cells] = k
    fills = ["#eeeeee", *(REGION_COLOURS[k % len(REGION_COLOURS)] for k in range(len(mesh.regions)))]
    faces = np.array(fills, object)[patches.values(HostField(region, None))[:, 0].astype(int)]
    style: dict[str, Any] = {"edgecolors": "0.35", "linewidths": min(0.6, 15 / len(outlines) ** 0.5)}
    if mesh.dim == 2:
        ax.add_collection(PolyCollection(list(outlines), facecolors=list(faces), **style))
        for name in names:
            ax.add_collection(
                LineCollection(list(boundary(mesh, name, parts).positions()), colors=colours[name], linewidths=2)
            )
    else:
        from mpl_toolkits.mplot3d.art3d import Poly3DCollection

        # One collection, since Matplotlib sorts by depth only within one.
        sides = np.concatenate([cells * len(mesh.cell.facets) + k for k, (cells, _) in enumerate(patches.groups)])
        for name in names:
            faces[np.isin(sides, find_sides(mesh.cell, mesh.cells, mesh.boundaries[name]))] = colours[name]
        ax.add_collection3d(Poly3DCollection(outlines, facecolors=list(faces), **style))
    frame(ax, outlines)
    keys = [
        Patch(color=colour, label=_plain(name)) for name, colour in [*colours.items(), *zip(mesh.regions, fills[1:])]
    ]
    ax.legend(handles=keys, loc="upper left", bbox_to_anchor=(1.02, 1), fontsize="small")


def _draw_line(ax: Any, mesh: Mesh, colours: dict[str, str]) -> None:
    ends = np.column_stack([mesh.points[mesh.cells, 0], np.full(mesh.n_cells, np.nan)]).ravel()
    ax.plot(ends, 0 * ends, "|-", color="0.35")
    for name, colour in colours.items():
        x = mesh.points[mesh.boundaries[name][:, 0], 0]
        ax.plot(x, 0 * x, "o", color=colour, label=_plain(name))
    ax.set(xlabel="x", yticks=[])
    ax.legend()


def _plain(name: str) -> str:
    """Matplotlib reads what stands between dollar signs as mathematics."""
    return name.replace("$", r"\$")
