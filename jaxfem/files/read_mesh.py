"""Reading a mesh from a file.

A format has our own reader where meshio misreads it or loses its names. Each returns `Contents`, and `build_mesh` does
what is common to all.
"""

import os
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from jaxfem.files.errors import expecting
from jaxfem.files.meshes.abaqus.model import read_abaqus
from jaxfem.files.meshes.blocks import Contents, build_mesh
from jaxfem.files.meshes.dolfin import read_dolfin
from jaxfem.files.meshes.exodus import read_exodus
from jaxfem.files.meshes.gmsh import read_gmsh
from jaxfem.files.meshes.med import read_med
from jaxfem.files.meshes.nastran import read_nastran
from jaxfem.files.meshes.netgen import read_netgen
from jaxfem.files.meshes.other_formats import read_with_meshio
from jaxfem.files.meshes.recognition import recognise
from jaxfem.files.meshes.vtu import read_vtu
from jaxfem.files.meshes.xdmf import read_xdmf
from jaxfem.files.text import require_file
from jaxfem.mesh.mesh import Mesh

FilePath = str | os.PathLike[str]

READERS: dict[str, Callable[..., Contents]] = {
    "Abaqus": read_abaqus,
    "DOLFIN XML": read_dolfin,
    "Exodus": read_exodus,
    "Gmsh": read_gmsh,
    "MED": read_med,
    "Nastran": read_nastran,
    "Netgen": read_netgen,
    "VTU": read_vtu,
    "XDMF": read_xdmf,
    "meshio": read_with_meshio,
}


def read_mesh(path: FilePath, *, tags: FilePath | Sequence[FilePath] = ()) -> Mesh:
    """Read Gmsh, Abaqus, CalculiX, MED, Exodus, Nastran, Netgen, VTU, XDMF, DOLFIN XML, or meshio's formats.

    The file's groups of cells become regions, its groups of facets boundaries, and its other groups point sets, each
    by its name or else its number. Unused points and stray cells of lower dimension are dropped.

    What the formats share:

    - Mixed triangles and quadrilaterals are split to triangles, and wedges, pyramids and mixed solids to tetrahedra
      that conform. That comes with a warning. The names are kept, but curved edges become straight.
    - 8-node quadrilaterals and 20-node hexahedra are completed to 9 and 27 nodes. VTK's Lagrange cells above second
      order are reduced to it, with a warning if that changes their shape. A coordinate that does not vary is dropped.
    - A set of nodes is a boundary if it covers facets: those on the outside, or if there are none, those inside.
      Otherwise it is a point set, as are Gmsh's physical points, and in 3D its physical lines. If the name is taken, or
      a boundary leaves some of the nodes over, the point set is called `NAME_points`. A name that stands twice keeps
      both parts.
    - Tag 0 is a region like any other, but a boundary only on the outside. If several arrays could hold the tags, each
      gives groups of its own, such as `zone:3`.

    Abaqus and CalculiX:

    - Parts, instances that are moved, turned or repeated, `*SYSTEM` and `*INCLUDE` are applied. An included file is
      looked for in the main file's folder, and then beside the file that names it.
    - The continuum, heat, acoustic and flat shell elements of first and second order are read. Reference points, masses
      and springs are dropped, and so are nodes that an element lists beyond those of its type. A node that is given
      twice takes its last position.
    - A set keeps its plain name. With several instances it is also `Instance.Set`, and each instance is a region. A
      surface is a boundary, which with the label `INTERIOR` has the faces that elements share.
    - Keywords that make or move nodes or elements, such as `*NGEN` and `*IMPERFECTION`, are refused, and so are values
      from `*PARAMETER`. `*TIE`, `*MODEL CHANGE` and axisymmetric elements get a warning.

    Other formats:

    - Nastran's coordinate systems and includes are applied. A file with no `ENDDATA` gets a warning.
    - Exodus numbers the sides of triangles with three coordinates from 1 in libMesh and MOOSE, and from 3 in Cubit. The
      reader goes by the file's makers, its numbers and its outside edges, and warns if those leave it open. A node set
      with no name is `nodeset_N`.
    - An old DOLFIN file numbers its facets without listing them. If its numbering is unclear, a warning says so.

    Args:
        tags: for XDMF and DOLFIN XML, further files that hold the tags of facets or cells.

    Example:
        >>> fem.write("rod.vtu", fem.interval(0, 1, 4))
        >>> sorted(fem.read_mesh("rod.vtu").boundaries)
        ['boundary', 'left', 'right']
    """
    others = [Path(other) for other in ([tags] if isinstance(tags, str | os.PathLike) else tags)]
    for file in (path, *others):
        require_file(file)
    try:
        name = recognise(Path(path))
        if others and name not in ("XDMF", "DOLFIN XML"):
            raise ValueError("only XDMF and DOLFIN XML keep their tags in a second file. Leave the tags out.")
        # Damaged coordinates overflow on their way to being refused.
        with np.errstate(all="ignore"):
            with expecting(name):
                contents = READERS[name](Path(path), *others)
            return build_mesh(contents, str(path))
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
