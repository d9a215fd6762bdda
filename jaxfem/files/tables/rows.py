"""Rows and numbers from a text file, however a person or a spreadsheet saved it."""

import csv
import math
import re
import shlex
from typing import NamedTuple

from jaxfem.files.tables.stamps import is_stamp

# In order of preference. None stands for any run of spaces.
DELIMITERS = ("\t", ";", ",", "|", None)
NUMBER = re.compile(r"[+-]?(\d+(\.\d*|,\d+)?|[.,]\d+)([ed][+-]?\d+)?", re.IGNORECASE | re.ASCII)
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
MAX_LINE = 10_000
SAMPLED_LINES = 200


class Row(NamedTuple):
    """`shares` has the columns whose cell was written as a percentage. Their field is the fraction."""

    line: int
    fields: list[str]
    comment: bool = False
    text: str = ""
    shares: frozenset[int] = frozenset()

    def field(self, k: int) -> str:
        return self.fields[k] if k < len(self.fields) else ""

    @property
    def filled(self) -> list[str]:
        return [field for field in self.fields if field]

    @property
    def numbers(self) -> int:
        return sum(map(is_number, self.fields))


def is_number(field: str) -> bool:
    return NUMBER.fullmatch(field) is not None


def as_number(field: str) -> float:
    return float(field.replace(",", ".").lower().replace("d", "e")) if is_number(field) else math.nan


def split_rows(text: str) -> tuple[list[Row], str | None]:
    """The rows that are not empty, and the delimiter: the one under which the most fields are numbers."""
    lines = list(enumerate(re.split(r"\r\n|\r|\n", text.replace("\u2212", "-").rstrip("\x1a")), 1))
    for number, line in lines:
        if len(line) > MAX_LINE or "\0" in line:
            raise ValueError(f"line {number}: this is not a text table. Save it as CSV, .xlsx or .ods.")
    lines = [(number, line) for number, line in lines if line.strip()]
    sample = lines[:SAMPLED_LINES] + lines[-SAMPLED_LINES:]

    def score(delimiter: str | None) -> tuple[int, int]:
        rows = [_row(*line, delimiter) for line in sample]
        counts = [row.numbers and row.numbers + sum(map(is_stamp, row.fields)) for row in rows]
        return sum(count > 1 for count in counts), sum(count > 0 for count in counts)

    delimiter = max(DELIMITERS, key=score)
    return [row for row in (_row(*line, delimiter) for line in lines) if any(row.fields)], delimiter


def _row(number: int, line: str, delimiter: str | None) -> Row:
    comment = line.lstrip().startswith(("#", "%")) and not line.lstrip().upper().startswith(
        ("#N/A", "#DIV", "#VALUE", "#REF", "#NUM", "#NAME")
    )
    line = line.lstrip("#% ") if comment else line
    fields = words(line) if delimiter is None else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return Row(number, [field.strip().strip("'\ufeff\u200b") for field in fields], comment, line)


def words(line: str) -> list[str]:
    """A unit in brackets belongs to the name before it, and a clock time to its date."""
    line = re.sub(r"(?<=[^\W\d])\s+(?=[(\[])", "", line)
    if line.count('"') % 2 == 0 and '"' in line:
        return shlex.split(line.replace("'", "").replace("\\", ""))
    found: list[str] = []
    for word in line.split():
        joins = found and (":" in word or word.lower() in ("am", "pm")) and is_stamp(f"{found[-1]} {word}")
        found.append(f"{found.pop()} {word}" if joins else word)
    return found


def to_numbers(rows: list[Row], columns: dict[str, int], delimiter: str | None) -> list[list[float]]:
    """The named columns' values. Refuses what is missing, and commas or points that could mean two things."""
    cells = [(row.line, name, row.field(k)) for row in rows for name, k in columns.items()]
    for line, name, field in cells:
        if not is_number(field):
            fault = f"is {field[:40]!r}, which is not a plain number" if field else "is missing"
            raise ValueError(
                f"line {line}: the {name} {fault}. Fill it in, without units or thousands marks, or delete the row."
            )
    commas, points = ([(line, field) for line, _, field in cells if mark in field] for mark in ",.")
    if commas and points:
        (line, field), (other_line, other) = (
            sorted((commas, points), key=len)[0][0],
            sorted((commas, points), key=len)[1][0],
        )
        raise ValueError(
            f"line {line}: {field!r} is ambiguous beside {other!r} in line {other_line}. Use one decimal mark "
            "throughout, and no thousands marks."
        )
    if commas and delimiter != ";" and all(THOUSANDS.fullmatch(field) for _, field in commas):
        raise ValueError(
            f"line {commas[0][0]}: {commas[0][1]!r} is ambiguous: its comma may mark decimals or thousands. Use "
            "decimal points, or semicolons between the columns."
        )
    values = [as_number(field) for _, _, field in cells]
    for (line, name, field), value in zip(cells, values):
        if not math.isfinite(value):
            raise ValueError(f"line {line}: the {name} {field[:40]!r} is too large for a number.")
    return [values[start : start + len(columns)] for start in range(0, len(values), len(columns))]
