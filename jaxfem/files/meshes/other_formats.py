"""The mesh formats that have no reader of ours, through meshio."""

from pathlib import Path

import numpy as np

from jaxfem.files.child import read_in_child
from jaxfem.files.errors import Damaged, Unreadable
from jaxfem.files.meshes.blocks import Block, Contents
from jaxfem.files.meshes.tags import tag_groups


def read_with_meshio(path: Path) -> Contents:
    complaint = (
        "it is truncated, or not a mesh in a form that we read: {}. Save it as Gmsh (.msh), VTU, XDMF, MED, Exodus or "
        "Abaqus (.inp)."
    )
    found = read_in_child("meshio", path, complaint=complaint)
    names = {
        tuple(np.ravel(value).tolist()): name for name, value in found["field_data"].items() if np.size(value) == 2
    }
    blocks = []
    for k, (kind, dim, cells) in enumerate(found["blocks"]):
        if not isinstance(cells, np.ndarray) or cells.ndim != 2 and cells.size:
            raise Unreadable(f"its {kind} cells are unsupported or cut short. Save it again, with one plain cell type.")
        sets = {
            name: parts[k]
            for name, parts in found["cell_sets"].items()
            if k < len(parts) and not name.startswith("gmsh:")
        }
        groups = {name: np.asarray(rows, int) for name, rows in sets.items() if rows is not None and len(rows)}
        groups = groups or tag_groups({name: parts[k] for name, parts in found["cell_data"].items()}, dim, names)
        if any(rows.min() < 0 or rows.max() >= len(cells) for rows in groups.values()):
            raise Damaged("a group names cells that it does not hold")
        blocks.append(Block(kind, dim, cells.astype(np.int64), groups))
    return Contents(
        found["points"], blocks, {name: np.asarray(rows, int) for name, rows in found["point_sets"].items()}
    )
