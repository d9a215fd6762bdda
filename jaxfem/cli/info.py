"""jaxfem info."""

from argparse import Namespace

import numpy as np

from jaxfem.cli.report import new_figure, show
from jaxfem.files.read_mesh import read_mesh
from jaxfem.mesh.quality import cell_quality, cell_volumes, edge_lengths
from jaxfem.plots.axes import save
from jaxfem.plots.fields import plot


def run(options: Namespace) -> None:
    mesh = read_mesh(options.mesh, tags=options.tags)
    quality, edges, measure = cell_quality(mesh), edge_lengths(mesh), cell_volumes(mesh).sum()
    lower, upper = mesh.points.min(0), mesh.points.max(0)
    parts = {
        kind: {name: len(part) for name, part in getattr(mesh, kind).items()}
        for kind in ("boundaries", "regions", "point_sets")
    }
    result = {
        "dim": mesh.dim,
        "cell_type": mesh.cell_type,
        "curved": mesh.geometry.degree > 1,
        "n_points": len(mesh.points),
        "n_cells": mesh.n_cells,
        "lower": lower,
        "upper": upper,
        "measure": measure,
        "edges": {"min": edges.min(), "max": edges.max()},
        "quality": {"min": quality.min(), "median": np.median(quality), "worst_cell": quality.argmin()},
        **parts,
    }
    lines = [
        f"{options.mesh}: {mesh.dim}D, {len(mesh.points)} points, {mesh.n_cells} "
        f"{'curved ' * (mesh.geometry.degree > 1)}{mesh.cell_type} cells",
        "spans       " + ", ".join(f"{axis} from {a:.6g} to {b:.6g}" for axis, a, b in zip("xyz", lower, upper)),
        f"{('length', 'area', 'volume')[mesh.dim - 1]:<12}{measure:.10g}",
        f"edges       {edges.min():.4g} to {edges.max():.4g}",
        f"quality     median {np.median(quality):.2f}, worst {quality.min():.2g} in cell {quality.argmin()} (1 is "
        "regular)",
        "boundaries  " + ", ".join(f"{name} ({count} facets)" for name, count in parts["boundaries"].items()),
        "regions     " + (", ".join(f"{name} ({count} cells)" for name, count in parts["regions"].items()) or "none"),
    ]
    if mesh.point_sets:
        lines.append("point sets  " + ", ".join(f"{name} ({count})" for name, count in parts["point_sets"].items()))
    if options.plot:
        figure, (ax,) = new_figure([mesh.dim])
        plot(mesh, ax=ax)
        save(figure, options.plot)
    show(options, result, lines)
