"""Numbers that stand for a missing value."""

import re

import numpy as np

from jaxfem.files.tables.header import Table
from jaxfem.files.tables.rows import as_number

# Rows of nines, the ends of loggers' ranges and of 16 bits, and what netCDF and instruments write for an overflow.
USUAL = re.compile(r"-?(9{3,}(\.9+|\.0|\.25)|[67]999\.0|3276[78]\.0|\d(\.\d+)?e\+3[0-8])|-99\.9+")
CODE = r"(?<![\w.])[+-]?\d+(?:[.,]\d+)?(?:e[+-]?\d+)?(?![\w%])"
MISSING = r"(?:missing|no[ _-]?data|fill[ _]?value|null|invalid|bad (?:value|data)|not (?:measured|available)|\bnan?\b)"
LINKS = r"values?|data|readings?|points?|entries|codes?|coded|flags?|flagged|mark(?:s|ed|er)?|given|shown|written"
LINKS += r"|set|is|are|(?:indicat|denot|signifi)e[sd]|indicator|represent(?:s|ed)|recorded|means|stands"
LINKS += r"|for|as|by|to|with|an?|the"
JOINT = rf"(?:[\s_:=>\"'(),]|- |{LINKS})"
# "Missing values are -1" and "-1 = no data" declare a code, but "3 missing values" only counts.
DECLARED = (
    re.compile(rf"{MISSING}{JOINT}{{1,40}}?({CODE})(?! of\b| rows?| readings?| values?)", re.IGNORECASE),
    re.compile(
        rf"({CODE})[\s\"']*(?:[=:(]|means|marks|denotes|indicates|represents|stands|is|for){JOINT}{{0,40}}{MISSING}",
        re.IGNORECASE,
    ),
)
COUNTED = re.compile(r"missing (?:values|readings|points|entries)\s*:?\s*\d\b", re.IGNORECASE)


def infinite(table: Table, k: int | None) -> np.ndarray:
    """The rows whose deviation, in that column, is infinite. That is a way to leave a reading out."""
    entries = [""] * len(table.rows) if k is None else table.entries(k)
    return np.array([entry.lower().lstrip("+") in ("inf", "infinity", "∞") for entry in entries])


def coded_as_missing(table: Table, k: int) -> np.ndarray:
    """The rows whose entry is a code that a note declares, or a usual one that lies far from the other entries."""
    values = np.array([as_number(entry) for entry in table.entries(k)])
    notes = [COUNTED.sub("", note[:500]) for note in table.notes]
    declared = np.isin(values, [as_number(code) for note in notes for form in DECLARED for code in form.findall(note)])
    large = np.unique(values[np.abs(values) > 99]).tolist()
    usual = np.isin(values, [value for value in large if USUAL.fullmatch(repr(value))])
    others = values[~usual & ~declared & np.isfinite(values)]
    if len(others) == 0:
        return declared | usual & (values < 0)
    room = np.maximum(np.ptp(others), np.abs(values) / 2)
    return declared | usual & ((values < others.min() - room) | (values > others.max() + room))
