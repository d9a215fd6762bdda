"""Reading measurements: coordinates, a value, and perhaps its standard deviation and its time."""

import numbers
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfem.base.checks import require_count, require_type
from jaxfem.base.messages import Message, message_of
from jaxfem.base.warn import warn
from jaxfem.files.meshes.recognition import looks_like_mesh
from jaxfem.files.tables.header import GAP, Table, find_table
from jaxfem.files.tables.missing import coded_as_missing, infinite
from jaxfem.files.tables.names import DATE, STD, TIME, VALUE
from jaxfem.files.tables.quantities import deviations, in_one_unit, read_numbers, read_times, with_percentages
from jaxfem.files.tables.roles import Roles
from jaxfem.files.tables.rows import split_rows
from jaxfem.files.tables.sheets import frame_table, hides_formats, is_frame, is_spreadsheet, sheet_rows
from jaxfem.files.text import decode, read_bytes, require_file

Column = str | int
EXTRAS = ("times", "columns", "start")


class _Columns(NamedTuple):
    points: np.ndarray
    values: np.ndarray
    std: np.ndarray | None
    lines: np.ndarray


class Measurements(_Columns):
    """Points as the library takes them, their values, standard deviations or None, and lines in the file.

    It unpacks to those four.

    Attributes:
        times: each measurement's time, or None. Dates and clock times are in seconds from the earliest.
        start: that earliest date or clock time as it was written, or None.
        columns: the name of the column that was taken for each role.
    """

    times: np.ndarray | None = None
    start: str | None = None
    columns: Mapping[str, str] | None = None

    def _replace(self, **changes: Any) -> "Measurements":  # type: ignore[override]
        extras = {name: changes.pop(name, getattr(self, name)) for name in EXTRAS}
        changed = super()._replace(**changes)
        vars(changed).update(extras)
        return changed


# As a plain named tuple it would lose its times on the way through `jit`.
jax.tree_util.register_pytree_node(
    Measurements,
    lambda data: ((*data, data.times), None),
    lambda _, leaves: Measurements(*leaves[:4])._replace(times=leaves[4]),
)


def read_measurements(
    path: Any,
    dim: int,
    columns: Mapping[str, Column | tuple[Column, Column] | None] | None = None,
    *,
    sensors: Mapping[Column, Any] | None = None,
    sheet: str | int | None = None,
    day_first: bool | None = None,
) -> Measurements:
    """Read measurements in `dim` dimensions from a text table, a spreadsheet, or a pandas or Polars frame.

    Errors name the line.

    Args:
        columns: for any of "x", "y", "z", "t", "value" and "std", a column's name or its number from 0. The other
            roles are found by the header, and None leaves one out. "t" may be a pair, of dates and of clock times.
        sensors: for a table with a column for each sensor, the position of each such column. The result lists
            the sensors of the first row, then those of the second, and so on.
        sheet: a sheet's name or its number from 0, if several hold numbers.
        day_first: whether 01/02/2024 is in February, if the dates do not show it.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("rod.csv").write_text("depth,T\\n0.1,300.5\\n0.2,299\\n")
        >>> print(fem.read_measurements("rod.csv", dim=1).values)
        [300.5 299. ]
    """
    axes = list("xyz"[: require_count(dim, "dim", 1, 3)])
    given, places = _checked_columns(columns, axes, sensors), _checked_sensors(sensors, dim)
    if not is_frame(path):
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"measurements come from a file's name or a frame, and not from a {type(path).__name__}.")
        require_file(path)
    try:
        wanted = [column for column in (*given.values(), *places) if isinstance(column, str) and not column.isdigit()]
        roles = Roles(read_table(path, sheet, axes, wanted), axes)
        roles.take(given)
        formats_unknown = not is_frame(path) and hides_formats(Path(path))
        if places:
            return _by_sensor(roles, given, places, day_first, formats_unknown)
        return _by_row(roles, given, day_first, formats_unknown)
    except ValueError as error:
        if is_frame(path):
            raise ValueError(f"in the frame, {str(error).replace('line ', 'row ')}") from None
        refuse_mesh(Path(path))
        message = message_of(error)
        raise ValueError(
            message.after(f"{path}, " if message.startswith("line ") else f"cannot read {path}: ")
        ) from None


def refuse_mesh(path: Path) -> None:
    if looks_like_mesh(path):
        raise ValueError(Message(f"{path} is a mesh, and not a table of measurements.", "data")) from None


def read_table(source: Any, sheet: str | int | None, axes: list[str], wanted: list[str]) -> Table:
    if not is_frame(source) and is_spreadsheet(Path(source)):
        return find_table(sheet_rows(Path(source), sheet), ";", axes, wanted)
    if sheet is not None:
        raise ValueError("it is not a spreadsheet, so it has no sheets. Leave the sheet out.")
    return (
        frame_table(source) if is_frame(source) else find_table(*split_rows(decode(read_bytes(source))), axes, wanted)
    )


def _by_row(roles: Roles, given: Mapping[str, Any], day_first: bool | None, formats_unknown: bool) -> Measurements:
    roles.complete(given)
    taken, axes = roles.taken, roles.axes
    table = with_percentages(roles.table, taken[STD]) if STD in taken else roles.table
    coded = np.any([coded_as_missing(table, taken[role]) for role in (VALUE, STD) if role in taken], axis=0)
    coded |= infinite(table, taken.get(STD))
    if coded.all():
        raise ValueError(f"line {table.rows[0].line}: every row has a code for a missing value. Choose other columns.")
    _warn_of_missing(table, coded[:, None], coded[:, None])
    table = table._replace(rows=[row for row, left_out in zip(table.rows, coded) if not left_out])
    found = read_numbers(table, {role: taken[role] for role in (*axes, VALUE, STD) if role in taken})
    points = in_one_unit(table, {taken[axis]: found[axis] for axis in axes})
    std = (
        deviations(table, taken[VALUE], found[VALUE], taken[STD], found[STD], formats_unknown) if STD in taken else None
    )
    times = start = None
    try:
        if TIME in taken:
            times, start = read_times(table, taken, day_first, points)
    except ValueError as fault:
        if TIME in given or day_first is not None:
            raise
        # It is of no concern to a steady problem.
        warn(message_of(fault).after(f"the column {roles.label(taken.pop(TIME))!r} is not used. In "))
        taken.pop(DATE, None)
    lines, names = np.array([row.line for row in table.rows]), {role: roles.label(k) for role, k in taken.items()}
    data = Measurements(points[:, 0] if len(axes) == 1 else points, found[VALUE], std, lines)
    return data._replace(times=times, start=start, columns=names)


def _by_sensor(
    roles: Roles,
    given: Mapping[str, Any],
    places: Mapping[Column, np.ndarray],
    day_first: bool | None,
    formats_unknown: bool,
) -> Measurements:
    """Row by row, and within a row in the order of the sensors."""
    sensors = {
        f"sensor at {', '.join(f'{x:g}' for x in place)} ({k + 1})": name
        for k, (name, place) in enumerate(places.items())
    }
    roles.take(sensors)
    roles.find_time(given)
    table, taken = roles.table, roles.taken
    if TIME not in {*given, *taken} and (rising := roles.rising()):
        roles.ask_for_time(rising)
    own = [taken[role] for role in sensors]
    spreads = [taken.get(STD) if STD in given else roles.deviation_of(k) for k in own]
    if None in spreads and any(k is not None for k in spreads):
        raise ValueError(f"line {table.line}: only some sensors have a standard deviation. Give all of them one.")
    read = np.array([[bool(entry) and not GAP.fullmatch(entry) for entry in table.entries(k)] for k in own]).T
    coded = np.array([coded_as_missing(table, k) | infinite(table, spread) for k, spread in zip(own, spreads)]).T
    read &= ~coded
    values, std = np.zeros(read.shape), np.zeros(read.shape)
    for n, (k, spread) in enumerate(zip(own, spreads)):
        part = table._replace(rows=[row for row, kept in zip(table.rows, read[:, n]) if kept])
        if not part.rows:
            raise ValueError(
                f"line {table.line}: the column {roles.label(k)!r} has no readings. Leave that sensor out."
            )
        part = part if spread is None else with_percentages(part, spread)
        found = read_numbers(part, {VALUE: k} | ({} if spread is None else {STD: spread}))
        values[read[:, n], n] = found[VALUE]
        if spread is not None:
            std[read[:, n], n] = deviations(part, k, found[VALUE], spread, found[STD], formats_unknown)
    in_one_unit(table, dict(zip(own, values.T)), convert=False)
    lines = np.array([row.line for row in table.rows])
    rows, which = np.nonzero(read)
    _warn_of_missing(table, ~read, coded)
    times, start = read_times(table, taken, day_first, np.zeros((len(lines), 1))) if TIME in taken else (None, None)
    points = np.array(list(places.values()))[which]
    data = Measurements(
        points[:, 0] if points.shape[1] == 1 else points,
        values[read],
        None if None in spreads else std[read],
        lines[rows],
    )
    names = {role: roles.label(k) for role, k in taken.items()}
    return data._replace(times=None if times is None else times[rows], start=start, columns=names)


def _warn_of_missing(table: Table, missing: np.ndarray, coded: np.ndarray) -> None:
    """Both are masks (rows, columns), and the coded readings are among the missing ones."""
    if (blank := missing & ~coded).any():
        line = table.rows[blank.any(1).argmax()].line
        warn(f"{blank.sum()} readings are missing and were left out, the first in line {line}.")
    if coded.any():
        row = table.rows[coded.any(1).argmax()]
        warn(
            f"{coded.sum()} readings hold a code for a missing value and were left out, the first in line {row.line}: "
            f"{', '.join(row.filled)[:80]}."
        )


def _checked_columns(columns: Mapping[str, Any] | None, axes: list[str], sensors: Any) -> dict[str, Any]:
    require_type({} if columns is None else columns, Mapping, "columns", 'Write it as in {"x": "depth", "value": 2}.')
    allowed = (TIME, STD) if sensors else (*axes, TIME, VALUE, STD)
    for role, column in (columns or {}).items():
        if role not in allowed:
            where = "beside sensors" if sensors else f"in {len(axes)}D"
            raise ValueError(f"a column cannot have the role {role!r} {where}. The roles are {', '.join(allowed)}.")
        for part in column if role == TIME and isinstance(column, tuple | list) and len(column) == 2 else [column]:
            if not isinstance(part, str | numbers.Integral) and not (column is None and role in (TIME, STD)):
                raise TypeError(f"the column for {role!r} must be a name or a number, but it is {column!r}.")
    return dict(columns or {})


def _checked_sensors(sensors: Mapping[Column, Any] | None, dim: int) -> dict[Column, np.ndarray]:
    require_type({} if sensors is None else sensors, Mapping, "sensors", 'Write it as in {"TC1": 0.1, "TC2": 0.3}.')
    places = {name: np.atleast_1d(np.asarray(place, float)) for name, place in (sensors or {}).items()}
    for name, place in places.items():
        if not isinstance(name, str | numbers.Integral):
            raise TypeError(f"a sensor's column must be a name or a number, but it is {name!r}.")
        if place.shape != (dim,) or not np.isfinite(place).all():
            raise ValueError(f"the sensor {name!r} needs {dim} finite coordinates, but it has {place.tolist()}.")
    return places
