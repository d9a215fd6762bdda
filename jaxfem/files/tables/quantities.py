"""From a table's columns to numbers: coordinates in one unit, deviations in their values' unit, and times."""

import re
from collections.abc import Mapping

import numpy as np

from jaxfem.base.warn import warn
from jaxfem.files.tables.header import Table
from jaxfem.files.tables.names import DATE, STD, TIME
from jaxfem.files.tables.rows import Row, is_number, to_numbers
from jaxfem.files.tables.stamps import is_stamp, to_seconds
from jaxfem.files.tables.units import conversion, size_of, stated

IN_MESSAGES = {STD: "standard deviation", TIME: "time"}


def read_numbers(table: Table, columns: Mapping[str, int]) -> dict[str, np.ndarray]:
    named = {IN_MESSAGES.get(role, role): k for role, k in columns.items()}
    return dict(zip(columns, np.array(to_numbers(table.rows, named, table.delimiter)).T))


def in_one_unit(table: Table, columns: Mapping[int, np.ndarray], convert: bool = True) -> np.ndarray:
    """The columns side by side, in the first unit that is stated."""
    names = [table.names[k] for k in columns]
    first = next((name for name in names if stated(name.unit)), names[0])
    factors = [conversion(name.unit, first.unit) for name in names]
    for name, factor in zip(names, factors):
        # Values would need offsets too, as from degrees Celsius to kelvins.
        if factor is None or not convert and stated(name.unit) and name.unit != first.unit:
            raise _different_units(table, first.label, name.label)
        if factor != 1:
            warn(f"the column {name.label!r} was converted to {first.unit}, the unit of {first.label!r}.")
    return np.column_stack(list(columns.values())) * np.array(factors)


def with_percentages(table: Table, k: int) -> Table:
    """Entries such as 2% in that column become fractions, as a sheet holds them."""

    def converted(row: Row) -> Row:
        if not row.field(k).endswith("%") or not is_number(fraction := row.field(k).rstrip("% \xa0") + "e-2"):
            return row
        return row._replace(fields=[*row.fields[:k], fraction, *row.fields[k + 1 :]], shares=row.shares | {k})

    return table._replace(rows=list(map(converted, table.rows)))


def deviations(
    table: Table, value: int, values: np.ndarray, std: int, spread: np.ndarray, formats_unknown: bool
) -> np.ndarray:
    """In the values' unit. A percentage is a share of its value, unless that is a percentage too."""
    shares, of_shares = (np.array([k in row.shares for row in table.rows]) for k in (std, value))
    in_percent = size_of(table.names[value].unit) == size_of("%")
    found = spread * np.where(of_shares, 1, 100 if in_percent else np.abs(values))
    if not shares.all():
        found[~shares] = _by_header(table, value, values[~shares], std, spread[~shares], formats_unknown)
    if (found <= 0).any():
        raise ValueError(f"line {table.rows[np.argmax(found <= 0)].line}: a standard deviation must be positive.")
    return found


def _by_header(
    table: Table, value: int, values: np.ndarray, std: int, spread: np.ndarray, formats_unknown: bool
) -> np.ndarray:
    """A column in percent, or that is called relative, holds shares of the values."""
    own, other = table.names[std], table.names[value]
    size, relative = size_of(own.unit), not {"rel", "relative"}.isdisjoint(own.words)
    share = size[1] if size and size[0] == "share" else None
    factor = conversion(own.unit, other.unit)
    if re.search(r"\d ?%|[2-9] ?(σ|sigma|sd)", own.label) and not size:
        raise ValueError(f"line {table.line}: {own.label!r} is not one standard deviation. Give a column that is.")
    if relative and not (size and share is None) or share and not (stated(other.unit) and factor):
        spread = spread * (share or 1) * np.abs(values)
        if formats_unknown and share and (spread < share * np.abs(values)).all():
            warn(f"{own.label!r} was taken as written in {own.unit}. A cell that is formatted as 2% holds only 0.02.")
    elif factor is None:
        raise _different_units(table, other.label, own.label)
    else:
        spread = spread * factor
        if size and size[1] != 1 and not stated(other.unit):
            warn(f"{other.label!r} has no unit, so it was taken to be in {own.unit}, as {own.label!r} is.")
        if formats_unknown and not stated(own.unit) and (spread < 1).all():
            warn(
                f"{own.label!r} was taken in the unit of the values. If its cells are formatted as percent, save the "
                "sheet as .xlsx or .ods, whose formats we can read."
            )
    return spread


def read_times(
    table: Table, taken: Mapping[str, int], day_first: bool | None, places: np.ndarray
) -> tuple[np.ndarray, str | None]:
    """Numbers as they are. Dates and clock times as seconds from the earliest, which is the second result."""
    fields = table.entries(taken[TIME])
    if DATE in taken:
        dates = [date.removesuffix(" 00:00:00") for date in table.entries(taken[DATE])]
        fields = [f"{date} {clock}" if date and clock else "" for date, clock in zip(dates, fields)]
    if any(map(is_number, fields)) and not any(map(is_stamp, fields)):
        return read_numbers(table, {TIME: taken[TIME]})[TIME], None
    seconds = to_seconds(fields, [row.line for row in table.rows], day_first, places)
    if "elapsed" in table.names[taken[TIME]].words:
        return seconds, None
    return seconds - seconds.min(), fields[seconds.argmin()]


def _different_units(table: Table, first: str, second: str) -> ValueError:
    return ValueError(
        f"line {table.line}: the units of {first!r} and {second!r} differ, and we cannot convert them. Give both in "
        "one unit."
    )
