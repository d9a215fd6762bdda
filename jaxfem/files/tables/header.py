"""Finding the header and the data among a file's rows."""

import re
from typing import NamedTuple

from jaxfem.files.tables.names import DATE, PLACE, TIME, Name, parse_name, with_second_row
from jaxfem.files.tables.rows import Row, is_number, words
from jaxfem.files.tables.stamps import is_stamp

# The start of a number, or one of the words with which programs mark a missing one.
GAP = re.compile(r"nan|n/?a|null|none|-?inf|#\S+|\?|-+", re.IGNORECASE)
DATA_OR_GAP = re.compile(r"[+-]?[.,]?\d|(nan|n/?a|null|none|-?inf|#\S+|\?)$", re.IGNORECASE)
# The rows above the data among which a header is looked for, and the rows of units or the like that may follow it.
SEARCHED, FURTHER_ROWS = 200, 2


class Table(NamedTuple):
    """The columns' names and the rows of data.

    Attributes:
        names: one for each column. They are empty if there is no header.
        line: that of the header, or else of the first data.
        loose: whether the text above the data may be a title or a comment, and not a header.
        notes: the text of the titles and comments.
    """

    names: list[Name]
    rows: list[Row]
    line: int
    loose: bool = False
    delimiter: str | None = None
    notes: tuple[str, ...] = ()

    def entries(self, k: int) -> list[str]:
        return [row.field(k) for row in self.rows]


def find_table(rows: list[Row], delimiter: str | None, axes: list[str], wanted: list[str]) -> Table:
    """`wanted` are the names of columns that the user has asked for."""
    start = _first_data(rows, axes, wanted)
    data = [row for row in rows[start:] if not row.comment]
    width = max((_width(row.fields) for row in data[:SEARCHED]), default=0)
    above = range(max(start - SEARCHED, 0), start)
    headers = {k: _aligned(rows[k], width, delimiter, data[:SEARCHED]) for k in above}
    scores = {k: _score(fields or rows[k].fields, axes, wanted) for k, fields in headers.items()}
    # Only a row that names the axes counts from afar. Another may be one of a logger's notes.
    near = [k for k in above if scores[k][0] or scores[k][1] and headers[k] and k >= start - 1 - FURTHER_ROWS]
    chosen = max(near, key=lambda k: (scores[k], k), default=start - 1)
    if chosen >= 0 and scores[chosen][0]:
        data = _after_units([row for row in rows[chosen + 1 :] if not row.comment])
    if not data:
        raise ValueError(
            f"line {rows[-1].line if rows else 1}: there are no rows of numbers: {', '.join(axes)} and a value."
        )
    _refuse_second_table([row for row in rows if row.line >= data[0].line], rows[max(chosen, 0)], axes)
    width = max(_width(row.fields) for row in data)
    notes = tuple(" ".join(row.filled) for row in rows if row.comment or row.line < data[0].line)
    if chosen < 0:
        return Table([Name("")] * width, data, data[0].line, False, delimiter, notes)
    header, plain = rows[chosen], scores[chosen][0] > 0
    fields = headers[chosen] or (header.fields if plain else [])
    if plain and not headers[chosen]:
        _require_width(header, data)
    names = [parse_name(field) for field in fields + [""] * (width - len(fields))]
    for row in rows[chosen + 1 : start]:
        if (not row.comment or header.comment) and (
            below := _aligned(row, width, delimiter, []) or _padded(row, delimiter)
        ):
            names = [with_second_row(name, field) for name, field in zip(names, below + [""] * len(names))]
    if headers[chosen] and not header.comment:
        _require_width(header._replace(fields=fields), data)
    # A name such as x_m says less than x does, so its comment may still be only a comment.
    certain = plain and not any(name.meaning in axes and "_" in name.label and name.unit for name in names)
    loose = not certain and (rows[start - 1].comment or header.comment or len(header.filled) != len(data[0].filled))
    titled = not fields and (header.comment or len(header.text.split()) < width)
    return Table(names, data, header.line, loose and not titled, delimiter, notes)


def _looks_like_data(row: Row) -> bool:
    """A damaged first row must be reported, and not passed over as a title."""
    begins_as_data = bool(DATA_OR_GAP.match(row.filled[0])) or set(row.filled[0]) == {"-"}
    stamps = sum(map(is_stamp, row.fields))
    return not row.comment and row.numbers > 0 and (2 * (row.numbers + stamps) > len(row.filled) or begins_as_data)


def _refuse_second_table(rows: list[Row], first_header: Row, axes: list[str]) -> None:
    """One begins where the data give way to names, which fit the data below them and are no mere comment."""
    last, between = rows[0], list[Row]()
    for row in rows[1:]:
        if row.comment or not any(is_number(field) or is_stamp(field) or GAP.fullmatch(field) for field in row.fields):
            between.append(row)
            continue
        width = _width(row.fields) if between else 0
        for header in (each for each in between if not each.numbers and _width(each.fields) == width > 1):
            names_axes = _score(header.fields, axes, [])[0] and header.fields != first_header.fields
            widths = (_width(other.fields) for other in rows if other.line > header.line and not other.comment)
            if not header.comment or names_axes or _width(last.fields) not in widths:
                raise ValueError(
                    f"line {between[0].line}: a second table begins at line {between[0].line}, with the columns "
                    f"{', '.join(header.filled)[:80]}. Put each table in a file of its own."
                )
        last, between = row, []


def _first_data(rows: list[Row], axes: list[str], wanted: list[str]) -> int:
    """A note such as "Gain,1,1" looks like data, but begins with a word and stands above the header."""
    start = None
    for k, row in enumerate(rows):
        score = _score(row.fields, axes, wanted) if k < SEARCHED else (0, 0)
        if wanted and score[0] == 2 and not DATA_OR_GAP.match(row.filled[0]):
            start = None
        elif not _looks_like_data(row):
            start = None if score[0] or score[1] > 1 else start
        elif DATA_OR_GAP.match(row.filled[0]) or k >= SEARCHED:
            return k if start is None else start
        elif start is None:
            start = k
    return len(rows) if start is None else start


def _score(fields: list[str], axes: list[str], wanted: list[str]) -> tuple[int, int]:
    """2 if it has the wanted names, or 1 if it names the axes; and how much else it names."""
    names = [parse_name(field) for field in fields if field]
    meanings = [name.meaning for name in names]
    if wanted and len(names) > 1 and all(any(name.matches(each) for name in names) for each in wanted):
        return 2, 0
    if any(is_number(field) or is_stamp(field) for field in fields):
        return 0, 0
    known = sum(1 + (meaning in (PLACE, TIME, DATE, *axes)) for meaning in meanings if meaning)
    return (1, 0) if set(axes) <= set(meanings) and len(names) > len(axes) else (0, known)


def _after_units(rows: list[Row]) -> list[Row]:
    """Any other text below the header is a fault in the data, and is reported with its line."""
    skipped = 0
    while skipped < min(FURTHER_ROWS, len(rows)) and not any(map(DATA_OR_GAP.match, rows[skipped].fields)):
        skipped += 1
    return rows[skipped:]


def _width(fields: list[str]) -> int:
    return max((k + 1 for k, field in enumerate(fields) if field), default=0)


def _padded(row: Row, delimiter: str | None) -> list[str]:
    """Between spaces, a missing entry would shift the rest."""
    return [] if delimiter is None else row.fields


def _aligned(row: Row, width: int, delimiter: str | None, data: list[Row]) -> list[str]:
    """The row as one name for each column, or nothing. A header may have a delimiter of its own."""
    text = row.text.strip()
    ways = [row.fields, re.split(r"\s{2,}|\t", text), re.split(r"\s*[,;]\s*", text), words(text)]
    # Where spaces part the columns, a date and its clock time are one.
    ways.append(words(re.sub(r"(?i)\bdate\s+time\b", "datetime", text)))
    # A last column of comments is often empty throughout. Names that the data's delimiter parts go before any others.
    if delimiter is not None and _width(row.fields) > width > 1:
        return row.fields
    if fitting := [fields for fields in ways if _width(fields) == width]:
        return fitting[0][:width]
    if _width(row.fields) == width - 1 > 0 and data and _has_row_names(row, data):
        return ["", *row.fields]
    return []


def _has_row_names(header: Row, data: list[Row]) -> bool:
    """R writes them in quotes, and pandas counts them from 0 under a blank. Neither gives that column a name."""
    counted = header.text[:1] == " " and all(row.fields[0] == str(k) for k, row in enumerate(data))
    return counted or all(re.match(r'"[^"]*"(?!$)', row.text) and header.text[:1] == '"' for row in data)


def _require_width(header: Row, data: list[Row]) -> None:
    width = _width(header.fields)
    for row in data:
        if any(row.fields[width:]):
            raise ValueError(
                f"line {row.line}: this row has more columns than the {width} named in line {header.line}. With "
                "decimal commas, put semicolons between the columns."
            )
