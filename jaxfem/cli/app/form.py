"""The page's form as the command line's words, with each mistake put at its field."""

import contextlib
import math
import re
import shlex
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxfem.cli.data import as_flags
from jaxfem.cli.domain import DEFAULT_CELLS, one_mesh
from jaxfem.cli.options import parse_arguments
from jaxfem.cli.problem import Problem
from jaxfem.cli.tokens import tokenize
from jaxfem.cli.values import RESERVED, read_number, split_list, split_name
from jaxfem.files.meshes.recognition import recognise
from jaxfem.mesh.mesh import Mesh

DOMAINS = {"interval": 1, "rectangle": 2, "box": 3}
MAX_NODES, MAX_DEGREE, MAX_SLIDERS = 300_000, 8, 20
# Sparse factors compile soonest, so they take the problems up to this many nodes, by dimension.
FACTORED = {1: 0, 2: MAX_NODES, 3: 20_000}
# Of meshio's formats, these name no other file.
SELF_CONTAINED = (".vtk", ".mesh", ".meshb", ".msh", ".off", ".ply", ".stl", ".su2", ".vol")


class FieldError(ValueError):
    def __init__(self, field: str, message: str) -> None:
        super().__init__(message)
        self.field = field


@contextlib.contextmanager
def blaming(field: str) -> Iterator[None]:
    try:
        yield
    except FieldError:
        raise
    except (ValueError, TypeError, OSError) as error:
        raise FieldError(field, as_flags(str(error))) from None


class Form:
    """`values` is what the page holds. Its files are in folders of their own within `uploads`."""

    def __init__(self, values: dict[str, Any], uploads: Path) -> None:
        self.values, self.uploads = values, uploads

    def text(self, field: str) -> str:
        return str(self.values.get(field) or "").strip()

    def file(self, field: str, where: bool) -> str:
        """The path of an upload, or without `where` just its name, as in the user's own folder."""
        if not (upload := self.values.get(field)):
            raise FieldError(field, "choose a file, or drop one here.")
        path = self.uploads / str(upload["id"]) / str(upload["name"])
        if path.resolve().parent.parent != self.uploads.resolve() or not path.is_file():
            raise FieldError(field, f"the server no longer has {upload['name']}. Drop it here again.")
        return str(path) if where else "./" * path.name.startswith("-") + path.name

    def domain_words(self, where: bool = True, cells: bool = True) -> list[str]:
        if (domain := self.text("domain")) not in DOMAINS:
            return ["--mesh", self.file("mesh", where)]
        counts = ["--cells", *self._listed("cells")] if cells and self.text("cells") else []
        return [f"--{domain}", *self._listed("ends"), *counts]

    def mesh(self) -> Mesh:
        if (domain := self.text("domain")) in DOMAINS:
            if not all(count.isdecimal() and int(count) > 0 for count in self._listed("cells")):
                raise FieldError("cells", "the cells are counted in whole numbers from 1, such as 32 or 40 10.")
            counts = [int(count) for count in self._listed("cells")] or [DEFAULT_CELLS[DOMAINS[domain]]]
            self.require_size(math.prod(counts * (DOMAINS[domain] // len(counts))), DOMAINS[domain], "cells")
            with blaming("cells" if len(counts) not in (1, DOMAINS[domain]) else "ends"):
                return one_mesh(parse_arguments(["solve", *self.domain_words()]))
        path = Path(self.file("mesh", where=True))
        with blaming("mesh"):
            if recognise(path) == "meshio" and path.suffix.lower() not in SELF_CONTAINED:
                raise ValueError(f"the page does not read {path.name}. Save it as Gmsh (.msh), VTU or Abaqus (.inp).")
            return one_mesh(parse_arguments(["solve", *self.domain_words()]))

    def degree(self) -> int:
        if not (text := self.text("degree") or "1").isdecimal() or not 1 <= int(text[:9]) <= MAX_DEGREE:
            raise FieldError("degree", f"the degree must be a whole number from 1 to {MAX_DEGREE} here.")
        return int(text)

    def require_size(self, vertices: int, dim: int, field: str) -> int:
        if (nodes := vertices * self.degree() ** dim) > MAX_NODES // (10 if dim == 3 and self.degree() > 2 else 1):
            raise FieldError(
                field, f"that is about {nodes:,} nodes, which is too many for the page. Use the command line."
            )
        return nodes

    def expressions(self, mesh: Mesh) -> dict[str, list[str]]:
        """The words of each field that holds an expression. Later conditions win, so the whole boundary is first."""
        fields = {name: _flag(name, self.text(name)) for name in ("exact", "p", "q", "f") if self.text(name)}
        for name in sorted(mesh.boundaries, key=lambda name: name != "boundary"):
            given = self.values.get("conditions", {}).get(name, {})
            if given.get("kind") in ("dirichlet", "neumann", "robin"):
                value = str(given.get("value") or "").strip()
                fields[f"condition:{name}"] = _flag(given["kind"], f"{name}={value}" if value else name)
        return fields | ({"mean": _flag("mean", self.text("mean"))} if self.text("mean") else {})

    def names(self, mesh: Mesh) -> list[str]:
        """Every name in an expression that is no coordinate, constant or function."""
        names: dict[str, None] = {}
        for field, words in self.expressions(mesh).items():
            with blaming(field):
                text = words[-1].removeprefix(f"--{field}=")
                text = text.removeprefix(field.removeprefix("condition:")).lstrip("=") if ":" in field else text
                for part in split_list(text):
                    tokens = tokenize(split_name(part)[1] or part)
                    pairs = zip(tokens, tokens[1:])
                    names |= dict.fromkeys(
                        a.text
                        for a, b in pairs
                        if a.kind == "name" and b.text != "(" and a.text not in (*RESERVED, "u")
                    )
            if len(names) > MAX_SLIDERS:
                raise FieldError(field, f"the page has room for {MAX_SLIDERS} sliders. Use fewer names.")
        return list(names)

    def numbers(self, names: list[str]) -> dict[str, float]:
        numbers = {}
        for name in names:
            with blaming(f"slider:{name}"):
                numbers[name] = read_number(str(self.values.get("sliders", {}).get(name, {}).get("value", 1)), name)
        return numbers

    def words(self, mesh: Mesh, where: bool = True, cells: bool = True) -> list[str]:
        """The problem, without the sliders' values."""
        nodes = self.require_size(len(mesh.points) // mesh.geometry.degree**mesh.dim, mesh.dim, "degree")
        words = [*self.domain_words(where, cells), "--degree", str(self.degree())]
        words += [word for part in self.expressions(mesh).values() for word in part]
        words += ["--quadrature", *self._listed("quadrature")] if self.text("quadrature") else []
        return words + ["--solver", "direct"] * (nodes <= FACTORED[mesh.dim])

    def problem(self, mesh: Mesh, names: list[str]) -> tuple[Namespace, Problem]:
        """Each field is first tried alone, in a problem that is otherwise sound."""
        sound = ["solve", "--interval", "0", "1", *_flag("exact", "0") * bool(self.text("exact"))]
        fields = self.expressions(mesh) | {
            "quadrature": ["--quadrature", *self._listed("quadrature")] * bool(self.text("quadrature"))
        }
        for field, words in fields.items():
            with blaming(field):
                Problem(parse_arguments([*sound, *["--mean", "0"] * (field != "mean"), *words]), mesh, names)
        with blaming("conditions"):
            options = parse_arguments(["solve", *self.words(mesh)])
            return options, Problem(options, mesh, names)

    def series_words(self, mesh: Mesh) -> list[str]:
        """For `converge`: cells a side, or for a mesh file how many meshes."""
        if not self.text("exact"):
            raise FieldError("exact", "a study of convergence needs the exact solution.")
        generated, listed = self.text("domain") in DOMAINS, self._listed("series")
        if not all(count.isdecimal() for count in listed) or len(listed) > (40 if generated else 1):
            raise FieldError(
                "series", "give up to 40 numbers of cells a side." if generated else "give the number of meshes."
            )
        if generated:
            self.require_size(max(map(int, listed), default=1) ** mesh.dim, mesh.dim, "series")
        else:
            self.require_size(
                len(mesh.points) << mesh.dim * (min(int(listed[0]) or 1, 30) - 1 if listed else 2), mesh.dim, "series"
            )
        return ["--cells" if generated else "--meshes", *listed] * bool(listed)

    def data_words(self, where: bool = True) -> list[str]:
        with blaming("columns"):
            columns = shlex.split(self.text("columns"))
        columns = [word for word in columns if word != "--columns"]
        if not all("=" in word for word in columns):
            raise FieldError("columns", "write pairs of a role and a column, such as x=depth value=T.")
        words = ["--data", self.file("data", where), *(word for pair in columns for word in _flag("columns", pair))]
        return words + [word for name in ("noise", "sheet") if self.text(name) for word in _flag(name, self.text(name))]

    def unknown_words(self, numbers: dict[str, float]) -> list[str]:
        """The ticked sliders are fitted, from their values, and the others are set."""
        chosen = {name for name in numbers if self.values.get("sliders", {}).get(name, {}).get("fit")}
        words = [
            word
            for name in numbers
            for word in ("--unknown" if name in chosen else "--set", f"{name}={numbers[name]!r}")
        ]
        if self.text("field"):
            return [*words, "--field", f"{self.text('field')}={self.text('prior')}"]
        if not chosen:
            raise FieldError("field", "there is nothing to fit. Tick a slider's box, or choose a field.")
        return words

    def _listed(self, field: str) -> list[str]:
        words = re.findall(r"[^\s,;]+", self.text(field))
        if any(word.startswith("--") or word == "-h" for word in words):
            raise FieldError(field, "write only numbers here, with spaces between them.")
        return words


def set_words(numbers: dict[str, float]) -> list[str]:
    return [word for name, value in numbers.items() for word in ("--set", f"{name}={value!r}")]


def _flag(name: str, value: str) -> list[str]:
    """A value that looks like an option is tied to its flag."""
    return [f"--{name}={value}"] if value.startswith("--") or value == "-h" else [f"--{name}", value]
