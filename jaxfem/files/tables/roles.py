"""Which column is which: as the user says, as the header says, or by their order."""

import itertools
import json
from collections.abc import Mapping
from typing import Any

from jaxfem.base.messages import Message
from jaxfem.base.warn import warn
from jaxfem.files.tables.header import Table
from jaxfem.files.tables.names import DATE, INDEX, PLACE, QUANTITY, STD, TIME, VALUE
from jaxfem.files.tables.rows import as_number, is_number
from jaxfem.files.tables.stamps import has_date, is_stamp

AXES = ("x", "y", "z")
MAX_LISTED = 30


class Roles:
    """Gives out a table's columns. `taken` has the number of the column in each role."""

    def __init__(self, table: Table, axes: list[str]) -> None:
        self.table, self.axes = table, axes
        self.taken: dict[str, int] = {}
        self.meanings = [name.meaning for name in table.names]
        self.contents = [set(table.entries(k)) - {""} for k in range(len(table.names))]
        self.numeric = [k for k, entries in enumerate(self.contents) if any(map(is_number, entries))]
        self.headed = any(name.label for name in table.names)

    def take(self, given: Mapping[str, Any]) -> None:
        """The columns that the user has named. A time may be two of them, its date and its clock."""
        for role, column in given.items():
            if role == TIME and isinstance(column, tuple | list) and len(column) == 2:
                self.take({DATE: column[0], TIME: column[1]})
            elif column is not None:
                k = self.find(column)
                if k in self.taken.values():
                    raise self._fault(f"the column {column!r} is given two roles.", "Give each role its own.")
                self.taken[role] = k

    def find(self, column: Any) -> int:
        names = self.table.names
        if isinstance(column, str):
            found = [k for k, name in enumerate(names) if name.label == column]
            found = found or [k for k, name in enumerate(names) if name.top == column != ""]
            found = found or [k for k, name in enumerate(names) if name.bare == column]
            found = found or [k for k, name in enumerate(names) if name.label and name.matches(column)]
            found = found or ([int(column)] if column.isascii() and column.isdigit() and len(column) < 9 else [])
        else:
            found = [range(len(names))[column]] if -len(names) <= column < len(names) else []
        if len(found) != 1 or found[0] >= len(names):
            fault = "there are several columns" if len(found) > 1 else "there is no column"
            raise self._fault(f"{fault} {column!r}.", f"{self._listed()} Give a name, or a number from 0.")
        return found[0]

    def complete(self, given: Mapping[str, Any]) -> None:
        """Find the coordinates and the value, and a deviation and a time if there are any."""
        if not self.headed or self.table.loose and not given and self._order_fits():
            self._by_order(given)
            return
        self._find_axes()
        self.find_time(given, optional=VALUE not in self.taken)
        self._find_value()
        if STD not in given and (std := self.deviation_of(self.taken[VALUE])) is not None:
            self.taken[STD] = std
        for k in self._with_meaning(STD) if STD not in {*given, *self.taken} else ():
            if not self.contents[k]:
                warn(f"the column {self.label(k)!r} is empty, so the measurements have no standard deviation.")
        for k in self._free() if VALUE not in given else ():
            if self.meanings[k] in AXES and len(self.contents[k]) > 1:
                raise self._unclear(f"there is a column {self.label(k)}, but the domain is {len(self.axes)}D.")
            if self.meanings[k] not in (*AXES, INDEX) and self.table.names[k].label:
                warn(
                    Message(
                        f"the column {self.label(k)!r} is not used.", "columns", "A standard deviation is named std."
                    )
                )
        named = [k for k in self.numeric if self.table.names[k].label and self.meanings[k] not in (INDEX, TIME)]
        if self.table.loose and not given and [self.taken[axis] for axis in self.axes] != named[: len(self.axes)]:
            self._confirm(f"by the names in line {self.table.line}, and not by their order,")

    def find_time(self, given: Mapping[str, Any], optional: bool = False) -> None:
        """If it is `optional`, a column named t is left to be the value where no other could be."""
        if TIME in given:
            return
        free = [k for k in range(len(self.contents)) if k not in self.taken.values() and self.contents[k]]
        stamped = [
            k
            for k in free
            if k not in self.numeric and 2 * sum(map(is_stamp, self.contents[k])) > len(self.contents[k])
        ]
        named = [k for k in free if self.meanings[k] in (TIME, DATE)]
        counted = [k for k in named if k in self.numeric and self.meanings[k] == TIME]
        counted = [] if optional and self._candidates() == counted and len(counted) == 1 else counted
        others = sorted({*stamped, *named} - set(self.numeric))
        if len(counted) == 1:
            self.taken[TIME] = counted[0]
        elif found := self._clock_among(others) or self._clock_among([k for k in others if k in named]):
            self.taken |= found
        elif doubtful := counted + others:
            self.ask_for_time(doubtful)

    def ask_for_time(self, columns: list[int]) -> None:
        labels = " or ".join(repr(self.label(k)) for k in columns)
        remedy = f"If it is {labels}, say so, as in {self._argument({TIME: columns[0]})}."
        warn(Message("no times were read, since it is unclear which column holds them.", "columns", remedy))

    def rising(self) -> list[int]:
        """The first column of numbers, if it is not taken and rises as times do."""
        k = self.numeric[0] if self.numeric and self.numeric[0] in self._free() else None
        if k is None or self.meanings[k] is not None:
            return []
        values = [as_number(entry) for entry in self.table.entries(k)]
        return [k] * (len(values) > 1 and all(a < b for a, b in itertools.pairwise(values)))

    def _clock_among(self, columns: list[int]) -> dict[str, int]:
        """The only column; or the only one with both dates and clock times; or one of dates and one of clock times."""
        if len(columns) == 1:
            return {TIME: columns[0]}
        dated = [k for k in columns if any(map(has_date, self.contents[k]))]
        timed = [k for k in columns if any(":" in entry for entry in self.contents[k] - self._midnights(k))]
        if len(whole := [k for k in dated if k in timed]) == 1:
            return {TIME: whole[0]}
        dates = [k for k in columns if k not in timed]
        return {DATE: dates[0], TIME: timed[0]} if len(dates) == len(timed) == 1 else {}

    def deviation_of(self, value: int) -> int | None:
        names = self.table.names
        found = [k for k, name in enumerate(names) if name.is_deviation_of(names[value]) and self.contents[k]]
        found = [k for k in found if k != value and k not in self.taken.values()]
        if len(found) > 1:
            raise self._unclear("two columns could be the standard deviation, which is ambiguous.", {STD: found[0]})
        return found[0] if found else None

    def label(self, k: int) -> str:
        return self.table.names[k].label or f"column {k}"

    def _confirm(self, reason: str) -> None:
        parts = [f"{self.label(k)!r} for {role}" for role, k in self.taken.items()]
        remedy = f"To confirm or change that, pass {self._argument(self.taken)}."
        warn(Message(f"{reason} we took {', '.join(parts)}.", "columns", remedy))

    def _midnights(self, k: int) -> set[str]:
        """A spreadsheet gives each date a clock time."""
        return {entry for entry in self.contents[k] if entry.endswith(" 00:00:00")}

    def _free(self) -> list[int]:
        return [k for k in self.numeric if k not in self.taken.values()]

    def _candidates(self) -> list[int]:
        """The columns that could hold the values."""
        return [k for k in self._free() if self.table.names[k].label and self.meanings[k] not in (STD, INDEX)]

    def _with_meaning(self, *meanings: str) -> list[int]:
        return [k for k, meaning in enumerate(self.meanings) if meaning in meanings and k not in self.taken.values()]

    def _find_axes(self) -> None:
        for axis in (axis for axis in self.axes if axis not in self.taken):
            found = self._with_meaning(axis)
            if not found and len(self.axes) == 1:
                found = self._with_meaning(PLACE, "y", "z")
                # A depth may be what was measured. It is the place if it comes first, or something else was.
                sure = VALUE in self.taken or self._with_meaning(VALUE, QUANTITY) or found == self._candidates()[:1]
                found = found if sure else []
            if len(found) != 1:
                raise self._unclear(f"which column holds {axis} is ambiguous.")
            self.taken[axis] = found[0]

    def _find_value(self) -> None:
        if VALUE not in self.taken:
            found = self._with_meaning(VALUE) or self._candidates()
            # A lone column beside the coordinates is the value, whatever its name.
            lone = [k for k in self._free() if self.table.names[k].label and "".join(self.table.names[k].words) != STD]
            found = found or [k for k in lone if len(self.table.names[k].words) > 1 or self.meanings[k] == INDEX]
            if len(found) != 1:
                raise self._unclear("which column holds the values is ambiguous.")
            self.taken[VALUE] = found[0]
            if self.meanings[found[0]] in (TIME, INDEX) and self.table.names[found[0]].label != "t":
                self._confirm("no other column could hold the values, so")

    def _used(self) -> list[int]:
        return [k for k, entries in enumerate(self.contents) if entries and k not in self.taken.values()]

    def _order_fits(self) -> bool:
        """Whether no name speaks against the order of coordinates, value and deviation."""
        used = [self.meanings[k] for k in self._used()]
        allowed = [(axis, PLACE, TIME, *(AXES if len(self.axes) == 1 else ())) for axis in self.axes]
        allowed += [(VALUE, QUANTITY, PLACE, TIME, *AXES[len(self.axes) :]), (STD,)]
        if len(used) - len(self.axes) not in (1, 2) or self._used() != self.numeric:
            return False
        if len(used) == 2 and used[0] in (VALUE, QUANTITY, INDEX) and used[1] not in (PLACE, *AXES):
            return True
        return all(meaning is None or meaning in fitting for meaning, fitting in zip(used, allowed))

    def _by_order(self, given: Mapping[str, Any]) -> None:
        if not self.headed:
            self.find_time(given)
        needed, used, rows = (
            [role for role in (*self.axes, VALUE) if role not in self.taken],
            self._used(),
            self.table.rows,
        )
        spare = len(used) - len(needed)
        if needed and spare not in ((0,) if given else (0, 1)):
            row = max(rows, key=lambda row: len(row.filled))
            raise self._unclear(
                f"{len(used)} columns with no header are ambiguous. In {len(self.axes)}D they are "
                f"{', '.join(self.axes)}, the value and perhaps its standard deviation. With decimal commas, put "
                "semicolons between the columns.",
                line=row.line,
            )
        if not given and 2 * sum(all(row.field(k) for k in used) for row in rows) < len(rows):
            row = max(rows, key=lambda row: len(row.filled))
            raise ValueError(f"line {row.line}: this row has more columns than most. Remove the extra one.")
        self.taken |= dict(zip([*needed, *([] if given else [STD])], used))
        confirming = {VALUE: (VALUE, QUANTITY), "x": ("x", PLACE) if len(self.axes) == 1 else ("x",)}
        confirmed = all(self.meanings[k] in confirming.get(role, (role,)) for role, k in self.taken.items())
        counts = spare and len(rows) > 2 and self._counts_rows(used[0])
        if not given and (self.table.loose and not confirmed or counts and not confirmed):
            self._confirm("no header confirms the order of the columns, so")

    def _counts_rows(self, k: int) -> bool:
        entries = self.table.entries(k)
        return any(entries == [str(first + row) for row in range(len(entries))] for first in (0, 1))

    def _listed(self) -> str:
        columns = [f"{k}: {name.label!r}" if name.label else str(k) for k, name in enumerate(self.table.names)]
        return f"The columns are {', '.join(columns[:MAX_LISTED])}{' and more' * (len(columns) > MAX_LISTED)}."

    def _argument(self, roles: Mapping[str, int]) -> str:
        labels = [name.label for name in self.table.names]
        named = {role: labels[k] if labels[k] and labels.count(labels[k]) == 1 else k for role, k in roles.items()}
        named.pop(DATE, None)
        return f"columns={json.dumps(named, ensure_ascii=False)}"

    def _unclear(self, cause: str, guess: Mapping[str, int] | None = None, line: int | None = None) -> ValueError:
        roles = {**self.taken, **(guess or {})}
        free = [k for k in self._candidates() or self._free() if k not in roles.values()]
        free.sort(key=lambda k: self.meanings[k] == TIME)
        roles |= dict(zip((role for role in (*self.axes, VALUE) if role not in roles), free))
        remedy = f"Say which is which, as in {self._argument(roles)}."
        sensors = [k for k in self._candidates() if self.meanings[k] not in (TIME, PLACE, *AXES)]
        if by_sensor := len(sensors) > 1 and "x" not in self.taken and self.headed:
            places = {self.label(k): [0.5 * n] * len(self.axes) for n, k in enumerate(sensors[:2])}
            example = {name: place if len(place) > 1 else place[0] for name, place in places.items()}
            remedy += (
                f" If each is a sensor, give its position, as in sensors={json.dumps(example, ensure_ascii=False)}."
            )
        return self._fault(cause, f"{self._listed()} {remedy}", line, "sensors" if by_sensor else "columns")

    def _fault(self, cause: str, remedy: str, line: int | None = None, field: str = "columns") -> ValueError:
        return ValueError(Message(f"line {line or self.table.line}: {cause}", field, remedy))
