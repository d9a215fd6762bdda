"""Abaqus's and CalculiX's element types: their shapes, the order of their nodes, and their faces."""

import re
from typing import NamedTuple

from jaxfem.files.errors import Unreadable
from jaxfem.files.meshes.blocks import READABLE

SOLID = re.compile(r"(?:(?:C|DC|DCC|AC|EMC|Q|F)3D|SC|CSS)(4|5|6|8|10|15|20|27)[A-Z]*\d?")
PLANE = re.compile(r"(?:CPS|CPE|CPEG|(?:DC|DCC|AC|EMC)2D|(?:C|CG|DC|DCC|AC)AX)([3468])(?!\d)[A-Z]*")
SHELL = re.compile(r"(?:S|DS|STRI|M3D|SFM3D|R3D)([34689])(?:[A-Z]*5?)")
LINE = re.compile(r"(?:T[23]D|(?:DC|DCC|AC)1D|R[23]D|RB[23]D)([23])[A-Z]*|(?:B|PIPE)[23]([123])[A-Z]*")
# Masses, springs and their kin, which take up no space.
DISCRETE = re.compile(r"D|MASS|ROTARYI|HEATCAP|RAX2|(?:SPRING|DASHPOT|CONN|DCOUP|GAP|DGAP|JOINT|ITS)\w*")

# The vertices of the faces S1, S2 and so on, by the cell's dimension and number of vertices.
FACES: dict[tuple[int, int], list[tuple[int, ...]]] = {
    (1, 2): [(0,), (1,)],
    (2, 3): [(0, 1), (1, 2), (2, 0)],
    (2, 4): [(0, 1), (1, 2), (2, 3), (3, 0)],
    (3, 4): [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)],
    (3, 5): [(0, 1, 2, 3), (0, 4, 1), (1, 4, 2), (2, 4, 3), (3, 4, 0)],
    (3, 6): [(0, 1, 2), (3, 5, 4), (0, 3, 4, 1), (1, 4, 5, 2), (2, 5, 3, 0)],
    (3, 8): [(0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0)],
}
VERTICES = {(1, 3): 2, (2, 6): 3, (2, 8): 4, (2, 9): 4, (3, 10): 4, (3, 15): 6, (3, 20): 8, (3, 27): 8}
TO_MESHIO_ORDER = {(1, 3): [0, 2, 1], (3, 27): [*range(20), 26, 24, 23, 25, 21, 22, 20]}


class ElementType(NamedTuple):
    """A discrete element has dimension 0, and none of its nodes are kept."""

    dim: int
    size: int
    shell: bool = False

    @property
    def order(self) -> list[int] | slice:
        return TO_MESHIO_ORDER.get((self.dim, self.size), slice(None))

    @property
    def faces(self) -> list[tuple[int, ...]]:
        return FACES.get((self.dim, VERTICES.get((self.dim, self.size), self.size)), [])

    def face(self, label: str) -> tuple[int, ...] | None:
        """The vertices of a facet, or None for a side of a shell or beam, which is the element itself."""
        found = re.fullmatch(r"(S|E|END)(\d)", label)
        # CalculiX counts a shell's two sides before its edges.
        number = int(found[2]) - 1 - 2 * (self.shell and found[1] == "S") if found else -1
        if label in ("SPOS", "SNEG", "SP", "SN") or self.shell and label in ("S1", "S2") or not self.faces:
            return None
        if not 0 <= number < len(self.faces):
            raise Unreadable(f"a surface names the face {label[:20]}, which its elements do not have. Correct it.")
        return self.faces[number]


def element_type(name: str) -> ElementType:
    if found := SOLID.fullmatch(name):
        return ElementType(3, int(found[1]))
    if found := PLANE.fullmatch(name):
        return ElementType(2, int(found[1]))
    if found := SHELL.fullmatch(name):
        return ElementType(2, int(found[1]), shell=True)
    if found := LINE.fullmatch(name):
        return ElementType(1, int(found[1]) if found[1] else 3 if found[2] == "2" else 2)
    if DISCRETE.fullmatch(name):
        return ElementType(0, 0)
    raise Unreadable(
        f"its element type {name[:20]} is unsupported. Use continuum, heat, acoustic or flat shell elements: "
        f"{READABLE}."
    )
