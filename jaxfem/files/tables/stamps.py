"""Dates and clock times, as seconds from the earliest."""

import datetime
import re

import numpy as np

from jaxfem.base.messages import Message

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]*\.?"
DATE = (
    r"\d{1,4}-\d\d?-\d{1,4}|\d{1,4}/\d\d?/\d{1,4}|\d{1,4}\.\d\d?\.\d{1,4}"
    rf"|\d{{1,4}}(?:st|nd|rd|th|\.)?[- /]?{MONTH}[- /,]*\d{{1,4}}|{MONTH} ?\d\d?(?:st|nd|rd|th)?,? \d{{4}}"
)
CLOCK = (
    r"(?P<hours>\d{1,6}):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-6]\d(?:[.,]\d+)?))?(?: ?(?P<half>[ap])\.?m\.?)?"
    r" ?(?P<zone>z|utc|gmt|(?:utc|gmt)?[+-]\d\d(?::?\d\d)?)?"
)
WEEKDAY = r"(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? "
STAMP = re.compile(rf"(?:(?:{WEEKDAY})?(?P<date>{DATE})(?:[t_ ,]+(?=\d)|$))?(?:{CLOCK})?", re.IGNORECASE | re.ASCII)
DAY = 86_400


def is_stamp(field: str) -> bool:
    """A date, a clock time, or both."""
    return bool(field) and STAMP.fullmatch(field) is not None


def has_date(field: str) -> bool:
    return bool((stamp := STAMP.fullmatch(field)) and stamp["date"])


def to_seconds(fields: list[str], lines: list[int], day_first: bool | None, places: np.ndarray) -> np.ndarray:
    """From midnight on the earliest day. `places` has a row of coordinates for each field."""
    stamps: list[re.Match[str]] = []
    for field, line in zip(fields, lines):
        if not field or (stamp := STAMP.fullmatch(field)) is None:
            fault = f"is {field[:40]!r}, which is no date or clock time that we know" if field else "is missing"
            raise ValueError(f"line {line}: the time {fault}. Write it as in 2024-03-05 14:30:00.")
        if stamps and any(bool(stamp[part]) != bool(stamps[0][part]) for part in ("date", "zone")):
            raise ValueError(f"line {line}: the time {field!r} is not written as {fields[0]!r} is. Write all alike.")
        stamps.append(stamp)
    clocks = np.array([_clock(stamp) for stamp in stamps])
    if not stamps[0]["date"]:
        _refuse_midnight(clocks, lines, places)
        return clocks
    dates = {stamp["date"]: line for stamp, line in zip(stamps[::-1], lines[::-1])}
    day_first = _order(dates) if day_first is None else day_first
    days = {date: _day(date, day_first, line) for date, line in dates.items()}
    first = min(days.values())
    return clocks + DAY * np.array([days[stamp["date"]] - first for stamp in stamps])


def _clock(stamp: re.Match[str]) -> float:
    hours, minutes = int(stamp["hours"] or 0), int(stamp["minutes"] or 0)
    if stamp["half"]:
        hours = hours % 12 + 12 * (stamp["half"].lower() == "p")
    if zone := re.search(r"([+-])(\d\d):?(\d*)", stamp["zone"] or ""):
        minutes -= int(zone[1] + "1") * (60 * int(zone[2]) + int(zone[3] or 0))
    return 3600 * hours + 60 * minutes + float((stamp["seconds"] or "0").replace(",", "."))


def _refuse_midnight(clocks: np.ndarray, lines: list[int], places: np.ndarray) -> None:
    """A clock may go far back only where the record of another sensor begins as the first did."""
    restarts = (places[1:] != places[:-1]).any(1) & (clocks[1:] == clocks[0])
    for k in np.flatnonzero((np.diff(clocks) < -DAY / 2) & ~restarts)[:1]:
        raise ValueError(f"line {lines[k + 1]}: the clock goes back, perhaps at midnight. Add a column of dates.")


def _order(dates: dict[str, int]) -> bool:
    """Whether the day comes first, if the dates show that or it does not matter."""
    doubtful = {date: parts for date in dates if len(parts := _numbers(date)) == 3 and len(parts[0]) < 3}
    day_first, month_first = (any(int(parts[k]) > 12 for parts in doubtful.values()) for k in (0, 1))
    # 24-03-05 may also begin with its year.
    short = any("-" in date and len(parts[2]) < 3 for date, parts in doubtful.items())
    if not doubtful or len(dates) == 1 or (day_first or month_first) and not short:
        return not month_first
    date = min(doubtful, key=dates.__getitem__)
    cause = f"line {dates[date]}: the date {date!r} is ambiguous. Does its day or its month come first?"
    remedy = "Pass day_first=True or day_first=False, or write dates as in 2024-03-05."
    raise ValueError(Message(cause, "day_first", remedy))


def _numbers(date: str) -> list[str]:
    return re.findall(r"\d+", date)


def _day(date: str, day_first: bool, line: int) -> int:
    parts = _numbers(date)
    if named := re.search(MONTH, date.lower()):
        parts.insert(1, str(MONTHS.index(named[0][:3]) + 1))
    elif not day_first and len(parts[0]) < 3:
        parts = [parts[1], parts[0], parts[2]]
    year, month, day = map(int, parts if len(parts[0]) > 2 else parts[::-1])
    try:
        return datetime.date(year if year > 99 else 1969 + (year - 69) % 100, month, day).toordinal()
    except ValueError:
        raise ValueError(f"line {line}: there is no date {date!r}. Check the order of its day and month.") from None
