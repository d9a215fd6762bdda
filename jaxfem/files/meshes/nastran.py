"""Nastran's bulk data, with its includes and coordinate systems. meshio passes over both."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxfem.base.warn import warn
from jaxfem.files.errors import Damaged, Unreadable
from jaxfem.files.meshes.blocks import UPRIGHT_EDGES_FIRST, Contents, block_of
from jaxfem.files.meshes.includes import Includes
from jaxfem.files.meshes.labels import Labels
from jaxfem.files.meshes.placement import Placement, cosine_and_sine
from jaxfem.files.meshes.tags import rows_by_tag

Card = list[str]

# Each element's dimension, its vertices, and the most nodes that it has.
ELEMENTS = {
    name: shape
    for names, shape in {
        "CBAR CBEAM CROD CTUBE": (1, 2, 2),
        "CTRIA3 CTRIAR CTRAX3 CPLSTN3 CPLSTS3": (2, 3, 3),
        "CTRIA6 CTRAX6 CTRIAX CTRIAX6 CPLSTN6 CPLSTS6": (2, 3, 6),
        "CQUAD4 CQUADR CSHEAR CQUADX4 CPLSTN4 CPLSTS4": (2, 4, 4),
        "CQUAD8 CQUADX8 CPLSTN8 CPLSTS8": (2, 4, 8),
        "CQUAD CQUAD9 CQUADX": (2, 4, 9),
        "CTETRA": (3, 4, 10),
        "CHEXA": (3, 8, 20),
        "CPENTA": (3, 6, 15),
        "CPYRAM CPYRA": (3, 5, 13),
    }.items()
    for name in names.split()
}
# Cards that make or move grid points and elements, and that we do not apply.
NOT_APPLIED = re.compile(r"SELOC|SEMPLN|SEBULK|EGRID|GRIDG|GRIDB|CGEN|INSTNCE|RELOC|CORD3[GR]|CIHEX\d|CHEXA?[12]|=.*")
INCLUDE = re.compile(r"""(?im)^[ \t]*include[ \t]*(?:'([^']*)'|"([^"]*)"|(\S+))""")
# An exponent needs no letter, as in 1.5-3.
BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-]\d+$)")


def read_nastran(path: Path) -> Contents:
    cards: dict[str, list[Card]] = defaultdict(list)
    elements: dict[tuple[int, int], list[list[int]]] = defaultdict(list)
    for card in _cards(_bulk_data(_expanded(Includes(), (path,)), path)):
        if NOT_APPLIED.fullmatch(card[0]):
            raise Unreadable(f"its {card[0]} card changes the geometry, and we do not apply it. Export a plain mesh.")
        if card[0] in ELEMENTS:
            nodes = _element_nodes(card)
            elements[ELEMENTS[card[0]][0], len(nodes)].append([_whole(card, 2, -1), *nodes])
        elif card[0].startswith(("GRID", "GRDSET", "CORD")):
            cards[card[0]].append(card)
    grids = Grids(cards)
    blocks = []
    for (dim, size), rows in elements.items():
        table = np.array(rows)
        cells = grids.labels.rows(table[:, 1:])[:, UPRIGHT_EDGES_FIRST if size == 20 else slice(None)]
        blocks.append(block_of(dim, cells, {str(k): own for k, own in rows_by_tag(table[:, 0]).items() if k >= 0}))
    return Contents(grids.points(), blocks, {})


def _expanded(includes: Includes, chain: tuple[Path, ...]) -> str:
    def included(found: re.Match[str]) -> str:
        name = "".join(part.strip() for part in (found[1] or found[2] or found[3] or "").split("\n"))
        return _expanded(includes, (*chain, includes.find(name, chain, chain[-1], chain[0]))) + "\n"

    return INCLUDE.sub(included, includes.text(chain[-1]))


def _bulk_data(text: str, path: Path) -> str:
    """A file that is meant for inclusion, as Gmsh writes it, has no BEGIN BULK."""
    begins = list(re.finditer(r"(?im)^[ \t]*BEGIN\b.*", text))
    if len(begins) > 1 or begins and "BULK" not in begins[0][0].upper():
        raise Unreadable(f"we do not place the part under {begins[-1][0].strip()[:40]}. Export it as one mesh.")
    end = re.search(r"(?im)^[ \t]*ENDDATA", text)
    if begins and end is None:
        warn(f"{path} has no ENDDATA. It was read to its end, so check that it is not cut short.")
    return text[begins[0].end() if begins else 0 : end.start() if end else None]


def _cards(text: str) -> Iterator[Card]:
    """Each card's name and fields, from lines in the free, small or large format."""
    card: Card = []
    for line in text.upper().split("\n"):
        line = line.partition("$")[0].rstrip().expandtabs(8)
        if not line or line.startswith(("//", "#")):
            continue
        free = "," in line[:10]
        name, *fields = line.split(",") if free else [line[:8]]
        count = 4 if "*" in name else 8
        if not free:
            fields = [line[k : k + 64 // count] for k in range(8, 72, 64 // count)]
        elif len(fields) == count + 1 and not fields[-1].strip()[:1].isdigit():
            fields.pop()
        fields = [field.strip() for field in fields] + [""] * (count - len(fields))
        if name.strip()[:1] in ("", "+", "*"):
            card += fields
        else:
            yield from [card] if card else []
            card = [name.strip().rstrip("*"), *fields]
    yield from [card] if card else []


def _element_nodes(card: Card) -> list[int]:
    _, vertices, most = ELEMENTS[card[0]]
    nodes = [_whole(card, 3 + k, 0) for k in range(most)]
    if card[0] == "CTRIAX6":
        nodes = nodes[::2] + nodes[1::2]
    while nodes and nodes[-1] == 0:
        nodes.pop()
    if len(nodes) < vertices or 0 in nodes[:vertices]:
        raise Damaged(f"its {card[0]} {card[1]} has too few grid points")
    if 0 in nodes or len(nodes) not in (vertices, most, 8):
        raise Unreadable(f"its {card[0]} {card[1]} has nodes on only some of its edges. Give it all of them, or none.")
    return nodes


def _whole(card: Card, k: int, blank: int) -> int:
    field = card[k] if k < len(card) else ""
    if field and not re.fullmatch(r"[+-]?[0-9]{1,18}", field):
        raise _not_a_number(card, field)
    return int(field) if field else blank


def _reals(card: Card, start: int, count: int) -> list[float]:
    values = []
    for field in [*card[start:], *[""] * count][:count]:
        try:
            values.append(float(BARE_EXPONENT.sub("E", field.replace("D", "E")) or 0))
        except ValueError:
            raise _not_a_number(card, field) from None
    return values


def _not_a_number(card: Card, field: str) -> Unreadable:
    return Unreadable(f"its {card[0]} {card[1]} has {field[:20]!r} where a number should be. Write the number out.")


class Grids:
    """The grid points, each of which is given in a coordinate system that may itself rest on others."""

    def __init__(self, cards: dict[str, list[Card]]) -> None:
        default = _whole(cards["GRDSET"][0], 2, 0) if "GRDSET" in cards else 0
        self.labels = Labels(np.array([_whole(card, 1, 0) for card in cards["GRID"]], np.int64), "node")
        self.systems = np.array([_whole(card, 2, default) for card in cards["GRID"]], np.int64)
        self.local = np.reshape([_reals(card, 3, 3) for card in cards["GRID"]], (-1, 3))
        self.definitions = {_whole(card, 1, 0): card for kind in "RCS" for card in cards[f"CORD2{kind}"]}
        for card in (card for kind in "RCS" for card in cards[f"CORD1{kind}"]):
            self.definitions |= {
                _whole(card, k, 0): [card[0], *card[k : k + 4]] for k in (1, 5) if card[k : k + 1] > [""]
            }
        self.placements: dict[int, Placement | None] = {}

    def points(self) -> np.ndarray:
        points = self.local.copy()
        for system, rows in rows_by_tag(self.systems).items():
            points[rows] = self._basic(system, self.local[rows])
        return points

    def _basic(self, system: int, local: np.ndarray) -> np.ndarray:
        if system == 0:
            return local
        if system not in self.definitions:
            raise Unreadable(
                f"it uses the coordinate system {system}, which it does not define. Include its CORD card."
            )
        (a, b, c), kind = local.T, self.definitions[system][0][-1]
        (cos_b, sin_b), (cos_c, sin_c) = cosine_and_sine(b), cosine_and_sine(c)
        axes = {"R": (a, b, c), "C": (a * cos_b, a * sin_b, c), "S": (a * sin_b * cos_c, a * sin_b * sin_c, a * cos_b)}
        return self._placement(system)(np.column_stack(axes[kind]))

    def _placement(self, system: int) -> Placement:
        """From three points: the origin, one on the z axis, and one in the xz plane."""
        if system not in self.placements:
            card, self.placements[system] = self.definitions[system], None
            if card[0].startswith("CORD2"):
                origin, above, ahead = self._basic(_whole(card, 2, 0), np.reshape(_reals(card, 3, 9), (3, 3)))
            else:
                rows = self.labels.rows(np.array([_whole(card, k, 0) for k in (2, 3, 4)]))
                origin, above, ahead = (self._basic(int(self.systems[row]), self.local[[row]])[0] for row in rows)
            z = above - origin
            y = np.cross(z, ahead - origin)
            axes = np.array([np.cross(y, z), y, z])
            if not y.any():
                raise Unreadable(f"the three points of its coordinate system {system} lie on a line. Correct them.")
            self.placements[system] = Placement(axes / np.linalg.norm(axes, axis=1, keepdims=True), origin)
        if (placement := self.placements[system]) is None:
            raise Unreadable(f"its coordinate system {system} is defined through itself. Correct it.")
        return placement
