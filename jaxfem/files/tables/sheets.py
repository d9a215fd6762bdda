"""The rows of a spreadsheet, or of a pandas or Polars frame, as text that keeps every digit."""

import datetime
import math
from pathlib import Path
from typing import Any

import numpy as np

from jaxfem.base.messages import Message
from jaxfem.files.child import read_in_child
from jaxfem.files.tables.header import Table
from jaxfem.files.tables.names import parse_name, with_second_row
from jaxfem.files.tables.rows import Row

ENDINGS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
MAX_CELLS = 10**7
# The starts of a zip file and of Excel's older format. Some programs save text under a spreadsheet's ending.
MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def is_spreadsheet(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix.lower() in ENDINGS and file.read(4) in MAGIC


def hides_formats(path: Path) -> bool:
    """Whether it is in one of Excel's binary forms, where we cannot see which cells are formatted as percent."""
    return is_spreadsheet(path) and path.suffix.lower() in (".xls", ".xlsb")


def read_book(path: Path) -> dict[str, Any]:
    """The sheets by name."""
    complaint = "it is truncated, locked by a password, or not a spreadsheet: {}. Save it again, or as CSV."
    return read_in_child("calamine", path, MAX_CELLS, complaint=complaint)


def sheet_rows(path: Path, sheet: str | int | None) -> list[Row]:
    """By default, those of the only sheet that holds numbers."""
    book = read_book(path)
    if sheet is None:
        found = [name for name, cells in book.items() if isinstance(cells, int) or _holds_numbers(cells[1])]
        found = found or list(book)[:1]
    else:
        found = [name for name in book if name == sheet] or [
            name for k, name in enumerate(book) if str(k) == str(sheet)
        ]
    if len(found) != 1:
        fault = "several of its sheets hold numbers" if found else f"it has no sheet {sheet!r}"
        listed = ", ".join(map(repr, found or book))
        remedy = f'Choose among {listed}, as in sheet="{(found or [*book, ""])[0]}".'
        raise ValueError(Message(f"{fault}.", "sheet", remedy))
    if isinstance(cells := book[found[0]], int):
        raise ValueError(
            f"its sheet {found[0]!r} spans {cells:,} cells, and the limit is {MAX_CELLS:,}. Save it as CSV."
        )
    first, table, shares = cells
    rows = (
        Row(line, [_as_text(cell) for cell in row], shares=frozenset(shares.get(line, ())))
        for line, row in enumerate(table, first)
    )
    return [_with_comment(row) for row in rows if row.filled]


def is_frame(source: Any) -> bool:
    return hasattr(source, "columns") and (hasattr(source, "iter_rows") or hasattr(source, "itertuples"))


def frame_table(frame: Any) -> Table:
    """Its rows are counted from 0. A pandas index is a last column, if it has a name or holds dates or fractions."""
    labels = list(frame.columns)
    if hasattr(frame, "iter_rows"):
        values = list(frame.iter_rows())
    else:
        levels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
        levels = [level for level in levels if level.name is not None or level.dtype.kind in "Mmf"]
        labels += [level.name for level in levels]
        values = list(zip(*(frame.iloc[:, k] for k in range(frame.shape[1])), *levels))
    names = []
    for k, label in enumerate(labels):
        first, *others = label if isinstance(label, tuple) else (label,)
        names.append(parse_name("" if first is None or isinstance(first, int) and first == k else str(first).strip()))
        for other in others:
            names[-1] = with_second_row(names[-1], str(other))
    if not values:
        raise ValueError("it has no rows.")
    return Table(names, [Row(k, [_as_text(cell) for cell in row]) for k, row in enumerate(values)], 0)


def _holds_numbers(rows: list[list[Any]]) -> bool:
    return any(sum(not isinstance(cell, str) for cell in row) > 1 for row in rows)


def _with_comment(row: Row) -> Row:
    first = row.fields[0]
    if not first.startswith("# ") and first != "#":
        return row
    return row._replace(fields=[first.lstrip("# "), *row.fields[1:]], comment=True)


def _as_text(cell: Any) -> str:
    if isinstance(cell, float | np.floating):
        return "" if math.isnan(cell) else repr(float(cell)).removesuffix(".0")
    if isinstance(cell, datetime.timedelta):
        return repr(cell.total_seconds())
    return "" if cell is None or str(cell) in ("NaT", "<NA>") else str(cell).strip()
