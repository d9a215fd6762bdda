"""The keywords of an Abaqus or CalculiX input file, and the numbers under them."""

import contextlib
import dataclasses
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxfem.files.errors import Damaged, Unreadable
from jaxfem.files.meshes.includes import Includes

STARRED = re.compile(r"\n[ \t]*\*([^\n]*)")
# A keyword's line goes on in the next if it ends in a comma, and that is not data.
CONTINUATION = re.compile(r"\n[ \t]*([A-Za-z][^\n=]*=[^\n]*|(?i:gen\w*|internal|unsorted)[ \t]*(?:,[^\n]*)?(?=\n|$))")
FIELD = re.compile(r'(?:"[^"]*"|[^,])+')


class Lines(NamedTuple):
    """A run of data lines, and where the first one stands."""

    text: str
    file: str
    first: int


class Record(NamedTuple):
    fields: list[str]
    place: str

    def numbers(self, kind: type = float) -> list:
        """A blank is zero. Fortran may write a D for the E."""
        try:
            values = [kind(field.lower().replace("d", "e").replace(" ", "") or 0) for field in self.fields]
        except ValueError:
            if any(field.startswith("<") for field in self.fields):
                raise Unreadable(
                    f"{self.place} uses *PARAMETER, which we do not apply. Read the job's .pes file."
                ) from None
            raise Damaged(f"{self.place} should hold numbers, but it reads {', '.join(self.fields)[:60]!r}") from None
        if kind is int and any(abs(value) >= 2**62 for value in values):
            raise Damaged(f"{self.place} has a number that is too large")
        return values


@dataclasses.dataclass
class Keyword:
    """`name` and the options' keys are in capitals, without spaces."""

    name: str
    options: dict[str, str]
    place: str
    data: list[Lines] = dataclasses.field(default_factory=list)

    def option(self, key: str) -> str | None:
        """Its value, which is empty for a flag. A key may be cut short."""
        return next((value for given, value in self.options.items() if len(given) > 2 and key.startswith(given)), None)

    def required(self, key: str) -> str:
        if not (value := self.option(key)):
            raise Damaged(f"*{self.name} in {self.place} has no {key}")
        return value

    def records(self) -> Iterator[Record]:
        for text, file, first in self.data:
            for number, line in enumerate(text.split("\n"), first):
                if line := line.rstrip(", \t"):
                    yield Record([field.strip().strip('"') for field in line.split(",")], f"line {number} of {file}")

    def table(self, kind: type) -> np.ndarray | None:
        """The quick way through a large block. None unless its lines are all alike, and `records` must serve."""
        text = "\n".join(lines.text for lines in self.data).replace(",\n", "\n").rstrip(", \t\n")
        if text:
            with contextlib.suppress(ValueError, OverflowError):
                return np.loadtxt(io.BytesIO(text.encode()), kind, comments=None, delimiter=",", ndmin=2)
        return None


def read_keywords(path: Path) -> Iterator[Keyword]:
    """Each keyword with its data lines, which may go on across comments and included files."""
    current = Keyword("", {}, path.name)
    for entry in _entries(Includes(), (path,)):
        if isinstance(entry, Lines):
            current.data.append(entry)
        else:
            yield current
            current = entry
    yield current


def _entries(includes: Includes, chain: tuple[Path, ...]) -> Iterator[Keyword | Lines]:
    text, file = "\n" + includes.text(chain[-1]), chain[-1].name
    position, line = 0, 0
    while found := STARRED.search(text, position):
        if found.start() > position:
            yield Lines(text[position : found.start()], file, line)
        line += text.count("\n", position, found.end())
        position, parts = found.end(), [found[1]]
        if found[1].startswith("*"):
            continue
        place = f"line {line} of {file}"
        while parts[-1].rstrip().endswith(",") and (more := CONTINUATION.match(text, position)):
            position, line = more.end(), line + 1
            parts.append(more[1])
        keyword = _keyword("".join(parts), place)
        if keyword.name != "INCLUDE":
            yield keyword
        if keyword.name == "INCLUDE" or keyword.name in ("NODE", "ELEMENT") and keyword.option("INPUT"):
            # Abaqus looks in the job's folder, however deep the file that asks.
            yield from _entries(includes, (*chain, includes.find(keyword.required("INPUT"), chain, chain[0])))
    yield Lines(text[position:], file, line)


def _keyword(text: str, place: str) -> Keyword:
    name, *options = FIELD.findall(text) or [""]
    pairs = (option.partition("=") for option in options)
    return Keyword(_plain(name), {_plain(key): value.strip().strip('"') for key, _, value in pairs}, place)


def _plain(word: str) -> str:
    return "".join(word.split()).upper()
