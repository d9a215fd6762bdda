"""The mesh, or series of meshes, that the options describe."""

import re
from argparse import Namespace

import numpy as np

from jaxfem.base.checks import require_count
from jaxfem.base.messages import Message
from jaxfem.cli.formulas import value_of
from jaxfem.cli.values import read_formula, read_number, split_name
from jaxfem.files.read_mesh import read_mesh
from jaxfem.mesh.grids import box, interval, rectangle, require_mesh_size
from jaxfem.mesh.mesh import Mesh, with_parts
from jaxfem.mesh.refine import refine
from jaxfem.mesh.topology import all_facets

DEFAULT_CELLS = {1: 100, 2: 32, 3: 10}
# The first and last numbers of cells a side, and how many meshes lie between them.
DEFAULT_SERIES = {1: (10, 1000, 31), 2: (4, 32, 4), 3: (2, 8, 3)}
MAX_MESHES, ON_JOINT = 1000, 1e-3


def one_mesh(options: Namespace) -> Mesh:
    if options.mesh is not None:
        if options.cells or options.cell_type:
            raise ValueError("--cells and --cell-type do not apply to a mesh file. For more cells, use --refine.")
        return _with_joints(options, refine(read_mesh(options.mesh, tags=options.tags), options.refine))
    return _generated(options, options.cells or [DEFAULT_CELLS[_dim(options)]])


def mesh_series(options: Namespace) -> list[Mesh]:
    count = None if options.meshes is None else require_count(options.meshes, "--meshes", 2, MAX_MESHES)
    if options.mesh is not None:
        meshes = [one_mesh(options)]
        require_mesh_size(meshes[0].n_cells * 2 ** (meshes[0].dim * ((count or 3) - 1)), meshes[0].dim)
        while len(meshes) < (count or 3):
            meshes.append(refine(meshes[-1]))
        return meshes
    first, last, usual = DEFAULT_SERIES[_dim(options)]
    sizes = [require_count(size, "--cells", 1, 2**31) for size in options.cells or ()]
    if len(sizes) == 1:
        sizes = [sizes[0] * 2**k for k in range(count or 4)]
    elif not sizes or len(sizes) == 2 and count:
        first, last = sizes or (first, last)
        sizes = np.rint(np.geomspace(first, last, count or usual)).astype(int).tolist()
    elif count:
        raise ValueError("with --meshes, give --cells the first number of cells, or the first and the last.")
    require_mesh_size(max(sizes) ** _dim(options), _dim(options))
    return [_generated(options, [size]) for size in sorted(set(sizes))]


def periodic_pairs(options: Namespace) -> list[tuple[str, str]]:
    """From `--periodic left right`, or `left=right` or `left,right`."""
    pairs = []
    for words in options.periodic:
        names = words if len(words) == 2 and not set("=,") & set("".join(words)) else re.split(r"[=,]", ",".join(words))
        if len(names) % 2:
            raise ValueError(f"--periodic takes pairs of sides, as in --periodic left right. It has {' '.join(words)}.")
        pairs += [(first.strip(), second.strip()) for first, second in zip(names[::2], names[1::2])]
    return pairs


def _dim(options: Namespace) -> int:
    return 1 if options.interval else 2 if options.rectangle else 3


def _generated(options: Namespace, cells: list[int]) -> Mesh:
    dim = _dim(options)
    if options.tags:
        raise ValueError("--tags goes with --mesh.")
    if len(cells) not in (1, dim):
        raise ValueError(f"--cells takes one number{f', or {dim}' if dim > 1 else ''} here, but it has {len(cells)}.")
    flag = ("interval", "rectangle", "box")[dim - 1]
    ends = [read_number(text, flag) for text in getattr(options, flag)]
    if dim == 1:
        if options.cell_type:
            raise ValueError("--cell-type does not apply to an interval.")
        return _with_joints(options, refine(interval(ends[0], ends[1], cells[0]), options.refine))
    kind = options.cell_type or ("triangle" if dim == 2 else "tetrahedron")
    mesh = (rectangle if dim == 2 else box)(ends[:dim], ends[dim:], cells * (dim // len(cells)), kind)
    return _with_joints(options, refine(mesh, options.refine))


def _with_joints(options: Namespace, mesh: Mesh) -> Mesh:
    """With the parts that `--jump NAME=EXPR` names."""
    axes = "xyz"[: mesh.dim]
    for name, text in map(split_name, options.jump):
        if text is None:
            continue
        formula, facets = read_formula(text, f"jump {name}", list(axes)), all_facets(mesh.cell, mesh.cells)
        levels = np.abs(np.asarray(value_of(formula, dict(zip(axes, mesh.points.T))))) + np.zeros(len(mesh.points))
        inner = mesh.neighbours[:, 0]
        # On the facet, the expression is nothing beside what it is at the other corners of the cell.
        around = levels[mesh.cells[inner // len(mesh.cell.facets)]].max(1)
        chosen = inner[(levels[facets[inner]].max(1) <= ON_JOINT * around) & (around > 0)]
        if len(chosen) == 0:
            remedy = f"Choose --cells so that it does: --jump {name}={text.strip()} is zero on no facet between them."
            raise ValueError(Message("the joint does not lie between two cells.", f"jump {name}", remedy))
        mesh = with_parts(mesh, {name: facets[chosen]}, {})
    return mesh
