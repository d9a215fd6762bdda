"""The measurements that the options describe."""

import json
import re
import shlex
from argparse import Namespace
from typing import Any

import numpy as np

from jaxfem.base.messages import Message
from jaxfem.base.warn import warn
from jaxfem.cli.values import read_number
from jaxfem.files.measurements import Measurements, read_measurements


def read_data(options: Namespace, dim: int, in_time: bool, count: int) -> Measurements:
    """For a fit of `count` unknowns."""
    data = _without(read_measurements(options.data, dim, **reader_arguments(options)), options.leave_out)
    if in_time and data.times is None:
        remedy = "To fit in time, name their column with --columns t=NAME."
        raise ValueError(Message(f"{options.data} has no times.", "columns", remedy))
    if not in_time and data.times is not None:
        remedy = "To fit in time, pass --initial, which is u at t = 0."
        warn(Message("the column of times is not used.", "in_time", remedy))
        data = data._replace(
            times=None,
            start=None,
            columns={role: name for role, name in (data.columns or {}).items() if role not in ("t", "date")},
        )
    if options.noise is not None:
        noise = read_number(options.noise, "noise")
        if noise <= 0 or data.std is not None:
            raise ValueError("--noise must be positive, and is for a file with no column of standard deviations.")
        data = data._replace(std=np.full(len(data.values), noise))
    if data.std is None and options.field:
        remedy = "Give it as a column std or as --noise STD."
        raise ValueError(Message("a field needs the measurements' standard deviation.", "noise", remedy))
    if data.std is None and len(data.values) <= count:
        cause = f"there are {len(data.values)} measurements for {count} unknowns, so the noise cannot be estimated."
        raise ValueError(Message(cause, "noise", "Add measurements, a column std, or --noise STD."))
    return data


def reader_arguments(options: Namespace) -> dict[str, Any]:
    named = {"columns": _named_columns(options.columns), "sensors": _sensors(options.sensors)}
    return named | {"sheet": options.sheet, "day_first": options.day_first}


def _without(data: Measurements, words: list[str]) -> Measurements:
    kept = np.ones(len(data.lines), bool)
    for word in " ".join(words).replace(",", " ").split():
        if not (span := re.fullmatch(r"(\d{1,15})(?:-(\d{1,15}))?", word)):
            raise ValueError(f"--leave-out takes the numbers of lines, as in 7 12-15. It has {word!r}.")
        named = (data.lines >= int(span[1])) & (data.lines <= int(span[2] or span[1]))
        if not named.any():
            raise ValueError(
                f"--leave-out names {word}, where the file has no measurement. Those are in the lines "
                f"{data.lines.min()} to {data.lines.max()}, with the header counted."
            )
        kept &= ~named
    if not kept.any():
        raise ValueError("--leave-out names every measurement, so there is nothing to fit.")
    return data._replace(**{name: rows[kept] for name, rows in data._asdict().items() if isinstance(rows, np.ndarray)})


def columns_taken(data: Measurements) -> str:
    taken = ", ".join(f"{name!r} for {role}" for role, name in (data.columns or {}).items())
    return f"columns: {taken}" + (f"; t is in seconds from {data.start}" if data.start else "")


def as_flags(message: str) -> str:
    """A message of `read_measurements`, with flags in place of its arguments."""

    def flag(found: re.Match[str]) -> str:
        pairs = (f"{key}={','.join(map(str, np.ravel(value)))}" for key, value in json.loads(found[2]).items())
        return f"--{found[1]} {shlex.join(pairs)}"

    text = r'"(?:[^"\\]|\\["\\bfnrt]|\\u[0-9a-f]{4})*"'
    pair = rf"{text}: (?:{text}|\d+(?:\.\d+)?|\[\d\.\d(?:, \d\.\d)*\])"
    message = re.sub(rf"\b(columns|sensors)=(\{{{pair}(?:, {pair})*\}})", flag, message)
    message = re.sub(r'\bsheet="(.*)"', lambda found: f"--sheet {shlex.quote(found[1])}", message)
    return message.replace("day_first=True", "--day-first").replace("day_first=False", "--month-first")


def _named_columns(words: list[str]) -> dict[str, Any]:
    """An empty column leaves a role out, and t given twice is a date and a clock time."""
    columns: dict[str, Any] = {}
    for pair in (pair for word in words for pair in re.split(r",\s*(?=(?:[xyzt]|value|std)=)", word)):
        role, equals, column = (part.strip() for part in pair.partition("="))
        if not equals or role in columns and not (role == "t" and isinstance(columns[role], str)):
            raise ValueError(f"write --columns ROLE=COLUMN, once for each role, as in x=depth. It has {pair!r}.")
        columns[role] = (columns[role], column) if role in columns else column or None
    return columns


def _sensors(words: list[str]) -> dict[str | int, list[float]]:
    sensors: dict[str | int, list[float]] = {}
    for word in words:
        column, _, place = (part.strip() for part in word.rpartition("="))
        if not column or column in sensors:
            raise ValueError(f"write --sensors COLUMN=X, once for each column, as in TC1=0.1. It has {word!r}.")
        sensors[column] = [read_number(text, "sensors") for text in place.split(",")]
    return sensors
