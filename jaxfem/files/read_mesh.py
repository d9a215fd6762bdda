"""Reading a mesh from a file."""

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

    Args:
        tags: for XDMF and DOLFIN XML, further files that hold the tags of facets or cells.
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
