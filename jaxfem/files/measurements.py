"""Reading measurements: coordinates, a value, and perhaps its standard deviation."""

import os
import re
from typing import Any, NamedTuple

import numpy as np

from jaxfem.base.checks import require_count
from jaxfem.base.warn import warn
from jaxfem.files.table import Row, is_number, split_rows, to_numbers
from jaxfem.files.text import decode, read_bytes

VALUE, STD, TIME = "value", "standard deviation", "time"
NAMES = {
    "x": ("x", "position", "pos", "xcoordinate"),
    "y": ("y", "ycoordinate"),
    "z": ("z", "zcoordinate"),
    VALUE: ("u", "value", "values", "measured", "measurement", "observed", "data"),
    STD: (
        "std",
        "sigma",
        "σ",
        "sd",
        "stdev",
        "stddev",
        "standarddeviation",
        "uncertainty",
        "error",
        "err",
        "noise",
        "ustd",
    ),
}
# The start of a number, or one of the words with which programs mark a missing one.
DATA_OR_GAP = re.compile(r"[+-]?[.,]?\d|(nan|n/?a|null|none|-?inf|#\S+|\?)$", re.IGNORECASE)


class _Columns(NamedTuple):
    points: np.ndarray
    values: np.ndarray
    std: np.ndarray | None
    lines: np.ndarray


class Measurements(_Columns):
    """Points as the library takes them, their values, standard deviations or None, and lines in the file.

    It unpacks to those four. `times` has each measurement's time, or is None.
    """

    times: np.ndarray | None = None

    def _replace(self, **changes: Any) -> "Measurements":  # type: ignore[override]
        times = changes.pop("times", self.times)
        changed = super()._replace(**changes)
        changed.times = times
        return changed


def read_measurements(path: str | os.PathLike[str], dim: int) -> Measurements:
    """Read a CSV file of measurements in `dim` dimensions. Errors name the line."""
    axes = list("xyz"[: require_count(dim, "dim", 1, 3)])
    text = decode(read_bytes(path))
    try:
        rows, delimiter = split_rows(text)
        header, data = _header_and_data(rows, axes)
        columns = (
            _columns_by_position(data, axes) if header is None else _columns_by_name(header, data, axes, delimiter)
        )
        table = np.array(to_numbers(data, columns, delimiter))
        std, times = (table[:, list(columns).index(name)] if name in columns else None for name in (STD, TIME))
        if std is not None and (std <= 0).any():
            raise ValueError(f"line {data[np.argmax(std <= 0)].line}: a standard deviation must be positive.")
    except ValueError as error:
        raise ValueError(f"{path}, {error}") from None
    points, lines = table[:, 0] if dim == 1 else table[:, :dim], np.array([row.line for row in data])
    return Measurements(points, table[:, dim], std, lines)._replace(times=times)


def _bare(field: str) -> str:
    return re.sub(r"[\W_]", "", re.split(r"[(\[/]", field)[0])


def _meaning(field: str) -> str | None:
    bare = _bare(field).casefold()
    return next((meaning for meaning, names in NAMES.items() if bare in names), None)


def _is_time(field: str) -> bool:
    """A capital T is a temperature."""
    return _bare(field) == "t" or _bare(field).casefold() == "time"


def _looks_like_data(row: Row) -> bool:
    """A damaged first row must be reported, and not passed over as a title."""
    filled = [field for field in row.fields if field]
    begins_as_data = bool(DATA_OR_GAP.match(filled[0])) or set(filled[0]) == {"-"}
    return not row.comment and row.numbers > 0 and (2 * row.numbers > len(filled) or begins_as_data)


def _header_and_data(rows: list[Row], axes: list[str]) -> tuple[Row | None, list[Row]]:
    start = next((k for k, row in enumerate(rows) if _looks_like_data(row)), len(rows))
    named = [
        k for k in range(start) if set(axes) <= set(map(_meaning, rows[k].fields)) and len(rows[k].fields) > len(axes)
    ]
    if named:
        below = [row for row in rows[named[-1] + 1 :] if not row.comment]
        # One row of units may stand under the names.
        data = below[1:] if below and not any(map(DATA_OR_GAP.match, below[0].fields)) else below
        header = rows[named[-1]]
    else:
        data, header = [row for row in rows[start:] if not row.comment], None
    if not data:
        raise ValueError(
            f"line {rows[-1].line if rows else 1}: there are no rows of numbers: {', '.join(axes)} and a value."
        )
    if header is None and start > 0:
        above = rows[start - 1]
        # Names that we do not know may stand in any order, and a header may have its own delimiter.
        words = [word for field in above.fields for word in re.split(r"[,;\s]+", field) if word]
        if sum(map(bool, above.fields)) == sum(map(bool, data[0].fields)) and not above.comment:
            raise ValueError(
                f"line {above.line}: the columns {', '.join(filter(None, above.fields))} are ambiguous. Name them "
                f"{', '.join(axes)}, value and, if there is one, std; or begin a title with #."
            )
        if set(axes) <= set(map(_meaning, words)) and len(words) == len(data[0].fields):
            header = above._replace(fields=words)
    return header, data


def _columns_by_position(data: list[Row], axes: list[str]) -> dict[str, int]:
    filled = [[k for k, field in enumerate(row.fields) if field] for row in data]
    used = sorted(set().union(*filled))
    if len(used) - len(axes) not in (1, 2):
        row = max(data, key=lambda row: sum(map(bool, row.fields)))
        raise ValueError(
            f"line {row.line}: {len(used)} columns with no header are ambiguous. In {len(axes)}D they are "
            f"{', '.join(axes)}, the value and perhaps its standard deviation. With decimal commas, put "
            "semicolons between the columns."
        )
    if 2 * sum(len(row) == len(used) for row in filled) < len(data):
        row = data[max(range(len(data)), key=lambda k: len(filled[k]))]
        raise ValueError(f"line {row.line}: this row has more columns than most. Remove the extra one.")
    return dict(zip([*axes, VALUE, STD], used))


def _columns_by_name(header: Row, data: list[Row], axes: list[str], delimiter: str | None) -> dict[str, int]:
    width = max(k for k, field in enumerate(header.fields) if field) + 1
    for row in data:
        if any(row.fields[width:]):
            raise ValueError(
                f"line {row.line}: this row has more columns than the {width} named in line {header.line}. With "
                "decimal commas, put semicolons between the columns."
            )
    meanings = [_meaning(field) for field in header.fields]
    for meaning in NAMES:
        if meanings.count(meaning) > 1:
            raise ValueError(f"line {header.line}: two columns could be the {meaning}, which is ambiguous. Rename one.")
    contents = [{row.fields[k] for row in data if k < len(row.fields)} - {""} for k in range(width)]
    others = [
        k
        for k in range(width)
        if meanings[k] not in (*axes, VALUE, STD) and header.fields[k] and any(map(is_number, contents[k]))
    ]
    timed = [k for k in others if _is_time(header.fields[k])]
    time = timed[0] if len(timed) == 1 and (VALUE in meanings or len(others) > 1) else None
    others = [k for k in others if k != time]
    if VALUE not in meanings:
        if len(others) != 1:
            raise ValueError(f"line {header.line}: which column holds the values is ambiguous. Name it value or u.")
        meanings[others.pop()] = VALUE
    columns = {meaning: meanings.index(meaning) for meaning in (*axes, VALUE, STD) if meaning in meanings}
    if time is not None:
        try:
            to_numbers(data, columns | {TIME: time}, delimiter)
            columns[TIME] = time
        except ValueError as fault:  # It is of no concern to a steady problem.
            warn(f"the column {header.fields[time]!r} is not used. In {fault}")
    for k in others:
        if meanings[k] is not None and len(contents[k]) > 1:
            raise ValueError(
                f"line {header.line}: there is a column {header.fields[k]}, but the domain is {len(axes)}D."
            )
        if meanings[k] is None:
            warn(f"the column {header.fields[k]!r} is not used. A standard deviation is named std.")
    return columns
