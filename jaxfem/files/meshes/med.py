"""Salome's MED files. Each entity has a family, and each family is in some groups."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxfem.files.child import read_in_child
from jaxfem.files.errors import Unreadable
from jaxfem.files.meshes.blocks import READABLE, Contents, block_of
from jaxfem.files.meshes.tags import rows_by_tag
from jaxfem.files.text import fixed_width_names

# MED's names for cells, with their dimension and number of nodes.
CELLS = {
    **{"PO1": (0, 1), "SE2": (1, 2), "SE3": (1, 3), "SE4": (1, 4)},
    **{"TR3": (2, 3), "TR6": (2, 6), "TR7": (2, 7), "QU4": (2, 4), "QU8": (2, 8), "QU9": (2, 9)},
    **{"TE4": (3, 4), "T10": (3, 10), "HE8": (3, 8), "H20": (3, 20), "H27": (3, 27)},
    **{"PE6": (3, 6), "P15": (3, 15), "P18": (3, 18), "PY5": (3, 5), "P13": (3, 13)},
}
TO_MESHIO_ORDER = {"H27": [*range(20), 24, 22, 21, 23, 20, 25, 26], "TR7": list(range(6))}
NAME_LENGTH = 80


def read_med(path: Path) -> Contents:
    complaint = "it is truncated, or not the HDF5 file that MED is: {}. Export it again."
    return parse_med(read_in_child("h5py", path, "(ENS_MAA|FAS)/.*", complaint=complaint))


def parse_med(found: dict[str, Any]) -> Contents:
    # A mesh that changes in time has several steps, of which the first sorts first.
    steps = sorted(name.removesuffix("/NOE/COO") for name in found if name.endswith("/NOE/COO"))
    meshes = sorted({step.split("/")[1] for step in steps})
    if len(meshes) != 1:
        listed = f"the meshes {', '.join(meshes)}" if meshes else "no unstructured mesh"
        raise Unreadable(f"it holds {listed}. Export one unstructured mesh to a file of its own.")
    step, families = steps[0], _families(found)
    points = found[f"{step}/NOE/COO"].reshape(-1, int(found[f"{step}/NOE/COO@NBR"])).T
    blocks = []
    for name in [name for name in found if re.fullmatch(re.escape(step) + "/MAI/[^/]*/NOD", name)]:
        folder, kind = name.removesuffix("/NOD"), name.split("/")[-2]
        if kind not in CELLS:
            raise Unreadable(f"its MED cell type {kind} is unsupported. Mesh with {READABLE}.")
        dim, size = CELLS[kind]
        cells = found[name].astype(np.int64).reshape(size, -1).T[:, TO_MESHIO_ORDER.get(kind, slice(None))] - 1
        numbers = found.get(f"{folder}/FAM", np.zeros(len(cells), int)).reshape(len(cells))
        blocks.append(block_of(dim, cells, _groups(numbers, families["ELEME"], by_number=True)))
    return Contents(points, blocks, _groups(found.get(f"{step}/NOE/FAM", np.zeros(0, int)), families["NOEUD"]))


def _families(found: dict[str, Any]) -> dict[str, dict[int, list[str]]]:
    """The groups of each family of cells and of nodes."""
    families: dict[str, dict[int, list[str]]] = {"ELEME": {}, "NOEUD": {}}
    for name, letters in found.items():
        if name.endswith("/GRO/NOM"):
            number = int(found[name.removesuffix("/GRO/NOM") + "@NUM"])
            names = fixed_width_names(np.frombuffer(letters.tobytes(), "S1").reshape(-1, NAME_LENGTH))
            families["NOEUD" if "/NOEUD/" in name else "ELEME"][number] = names
    return families


def _groups(numbers: np.ndarray, families: dict[int, list[str]], by_number: bool = False) -> dict[str, np.ndarray]:
    """Salome numbers its families of cells below zero. A positive one in no group is a tag that meshio wrote."""
    parts: dict[str, list[np.ndarray]] = {}
    for number, rows in rows_by_tag(numbers).items():
        for name in families.get(number, [str(number)] if by_number and number > 0 else []):
            parts.setdefault(name, []).append(rows)
    return {name: np.concatenate(rows) for name, rows in parts.items()}
