"""The values on the page: its boxes, its files and its domain. Each mistake names its field."""

import math
from pathlib import Path
from typing import Any

from jaxfem.base.messages import Message, about
from jaxfem.cli.app.uploads import find_upload
from jaxfem.cli.domain import one_mesh
from jaxfem.cli.options import parse_arguments
from jaxfem.cli.values import read_number
from jaxfem.files.meshes.recognition import SELF_CONTAINED, recognise
from jaxfem.files.tables.sheets import ENDINGS
from jaxfem.mesh.mesh import Mesh

DOMAINS = {"interval": 1, "rectangle": 2, "box": 3}
MAX_NODES, MAX_DEGREE, MAX_JOINTS = 300_000, 8, 20


def mistake(field: str, cause: str) -> ValueError:
    return ValueError(Message(cause, field))


def text_of(value: Any) -> str:
    return "" if value is None else str(value).strip()


def number_in(value: Any, field: str, default: float | None = None) -> float:
    if text_of(value):
        return read_number(text_of(value), field)
    if default is None:
        raise mistake(field, "type a number here.")
    return default


def count_in(value: Any, field: str, what: str, most: int) -> int:
    if not (text := text_of(value)).isascii() or not text.isdecimal() or not 1 <= int(text[:18]) <= most:
        raise mistake(field, f"{what} must be a whole number from 1 to {most:,} here.")
    return int(text)


def spelt(number: float) -> str:
    return repr(number).removesuffix(".0")


def flag(name: str, value: str) -> list[str]:
    """A value that looks like an option is tied to its flag."""
    return [f"--{name}={value}"] if value.startswith("--") or value == "-h" else [f"--{name}", value]


class Form:
    """`values` is what the page holds. Its files are in folders of their own within `uploads`.

    The methods that end in `words` give the command line's. With `copied`, those name a file without its folder.
    """

    def __init__(self, values: dict[str, Any], uploads: Path) -> None:
        self.values, self.uploads = values, uploads
        self.dim = DOMAINS.get(self.text("domain"))

    def text(self, field: str) -> str:
        return text_of(self.values.get(field))

    def file(self, field: str, copied: bool = False, name: str | None = None) -> str:
        """The field's main file, or by its name another that was dropped with that."""
        if not (upload := self.values.get(field)):
            raise mistake(field, "choose a file, or drop one here.")
        name = name or str(upload["name"])
        if (path := find_upload(self.uploads, str(upload["id"]), name)) is None:
            raise mistake(field, f"the server no longer has {name}. Drop it here again.")
        return "./" * name.startswith("-") + name if copied else str(path)

    def degree(self) -> int:
        return count_in(self.text("degree") or "1", "degree", "the degree", MAX_DEGREE)

    def require_size(self, vertices: int, dim: int, field: str) -> int:
        if (nodes := vertices * self.degree() ** dim) > MAX_NODES // (10 if dim == 3 and self.degree() > 2 else 1):
            raise mistake(field, f"that is about {nodes:,} nodes, which is too many for the page. Use fewer.")
        return nodes

    def joints(self) -> dict[str, dict[str, Any]]:
        """Those of a mesh file are among its named parts."""
        listed = self.values.get("joints", []) if self.dim else []
        if len(listed) > MAX_JOINTS:
            raise mistake("joints", f"the page has room for {MAX_JOINTS} joints.")
        return {f"joint{k}": joint for k, joint in enumerate(listed, 1)}

    def planes(self) -> dict[str, tuple[str, float]]:
        """Each joint's axis, and its place on that."""
        planes: dict[str, tuple[str, float]] = {}
        for name, joint in self.joints().items():
            if joint.get("axis") not in tuple("xyz"[: self.dim]):
                raise mistake(f"jump {name}", f"choose one of the axes of the {self.text('domain')}.")
            if (plane := (joint["axis"], number_in(joint.get("at"), f"jump {name}"))) in planes.values():
                raise mistake(f"jump {name}", "another joint is at this place. Remove one of them.")
            planes[name] = plane
        return planes

    def domain_words(self, copied: bool = False, cells: bool = True) -> list[str]:
        if self.dim is None:
            words = ["--mesh", self.file("mesh", copied)]
            return words + [word for name in self._tags() for word in ("--tags", self.file("mesh", copied, name))]
        lower, upper, counts = zip(*(self._span(k) for k in range(self.dim)))
        self.require_size(math.prod(counts), self.dim, "span x")
        words = [f"--{self.text('domain')}", *map(spelt, lower + upper), *["--cells", *map(str, counts)] * cells]
        for name, (axis, at) in self.planes().items():
            words += ["--jump", f"{name}={axis} {'+' if at < 0 else '-'} {spelt(abs(at))}"]
        return words

    def mesh(self) -> Mesh:
        with about("span x" if self.dim else "mesh"):
            if self.dim is None:
                _require_readable(Path(self.file("mesh")))
            return one_mesh(parse_arguments(["solve", *self.domain_words()]))

    def series_words(self, mesh: Mesh) -> list[str]:
        """For `converge`: cells a side, or for a mesh file how many meshes."""
        listed = self.text("series").replace(",", " ").replace(";", " ").split()
        if self.dim is None:
            count = count_in(self.text("series") or "3", "series", "the number of meshes", 20)
            self.require_size(len(mesh.points) << mesh.dim * (count - 1), mesh.dim, "series")
            counts = [count]
        else:
            counts = [count_in(text, "series", "each number of cells", MAX_NODES) for text in listed]
            self.require_size(max(counts, default=1) ** mesh.dim, mesh.dim, "series")
        if listed and not 2 <= (len(set(counts)) if self.dim else counts[0]) <= 40:
            raise mistake("series", "a study takes from 2 to 40 different meshes.")
        return ["--cells" if self.dim else "--meshes", *map(str, counts)] * bool(listed)

    def _tags(self) -> list[str]:
        """FEniCS keeps those in further files of the mesh's own format."""
        main, names = str(self.values["mesh"]["name"]), map(str, self.values["mesh"].get("names", ()))
        ending = Path(main).suffix.lower()
        return [
            name for name in names if name != main and ending in (".xdmf", ".xml") and name.lower().endswith(ending)
        ]

    def _span(self, k: int) -> tuple[float, float, int]:
        given, field = self.values["spans"][k], f"span {'xyz'[k]}"
        low, high = number_in(given.get("from"), field), number_in(given.get("to"), field)
        if not low < high:
            raise mistake(field, f"{'xyz'[k]} must run from a lower end to a higher one.")
        return low, high, count_in(given.get("cells"), field, "the number of cells", MAX_NODES)


def _require_readable(path: Path) -> None:
    if path.suffix.lower() in (".csv", ".tsv", *ENDINGS):
        raise ValueError(f"{path} is a table, and not a mesh. Measurements go under “Fit to measurements”.")
    if recognise(path) == "meshio" and path.suffix.lower() not in SELF_CONTAINED:
        raise ValueError(f"the page does not read {path}. Save the mesh as Gmsh (.msh), VTU or Abaqus (.inp).")
