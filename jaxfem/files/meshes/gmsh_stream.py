"""The sections of a Gmsh file, and the numbers in them, as text or binary."""

import re

import numpy as np

from jaxfem.files.errors import Damaged


class Stream:
    """Every read is checked against what the file holds, so a false count allocates nothing."""

    def __init__(self, data: bytes) -> None:
        self.data, self.position, self.section = data, 0, ""
        self.binary, self.byte_order, self.size_bytes = False, "<", 8
        self.numbers: np.ndarray | None = None
        self.used = 0

    def line(self) -> bytes:
        end = self.data.find(b"\n", self.position)
        end = len(self.data) if end < 0 else end
        text, self.position = self.data[self.position : end], end + 1
        return text.strip()

    def open_section(self) -> str | None:
        """Move into the next section, and return its name."""
        found = re.compile(rb"\$(\w+)[ \t\r]*\n").search(self.data, self.position)
        if found is None:
            return None
        self.position, self.section, self.numbers, self.used = found.end(), found[1].decode(), None, 0
        return self.section

    def rest_of_section(self) -> bytes:
        end = self.data.find(b"$End" + self.section.encode(), self.position)
        if end < 0:
            raise Damaged(f"its ${self.section} section never ends")
        return self.data[self.position : end]

    def close_section(self, all_read: bool) -> None:
        rest = self.rest_of_section()
        left_over = rest.strip() if self.numbers is None else self.used < len(self.numbers)
        if all_read and left_over:
            raise Damaged(f"its ${self.section} section holds more than its counts say")
        self.position += len(rest) + len("$End") + len(self.section)

    def count_line(self) -> int:
        """A count that stands on a line of its own, as text even in a binary file."""
        text = self.line()
        if not text.isdigit() or len(text) > 18:
            raise Damaged(f"its ${self.section} section does not begin with a count")
        return int(text)

    def ints(self, count: int) -> np.ndarray:
        return self._whole(self._read(count, "i4"))

    def sizes(self, count: int) -> np.ndarray:
        return self._whole(self._read(count, f"i{self.size_bytes}"))

    def doubles(self, count: int) -> np.ndarray:
        return self._read(count, "f8")

    def remaining_ints(self) -> np.ndarray:
        return self.ints(len(self.rest_of_section()) // 4 if self.binary else len(self._text_numbers()) - self.used)

    def records(self, count: int, layout: np.dtype) -> np.ndarray:
        self._require(count, (len(self.data) - self.position) // layout.itemsize)
        self.position += count * layout.itemsize
        return np.frombuffer(self.data, layout, count, self.position - count * layout.itemsize)

    def _read(self, count: int, kind: str) -> np.ndarray:
        if self.binary:
            return self.records(count, np.dtype(self.byte_order + kind))
        numbers = self._text_numbers()
        self._require(count, len(numbers) - self.used)
        self.used += count
        return numbers[self.used - count : self.used]

    def _text_numbers(self) -> np.ndarray:
        if self.numbers is None:
            words = self.rest_of_section().split()
            try:
                self.numbers = np.fromiter(map(float, words), float, len(words))
            except ValueError:
                raise Damaged(f"its ${self.section} section holds something that is not a number") from None
        return self.numbers

    def _require(self, count: int, available: int) -> None:
        if not 0 <= count <= available:
            raise Damaged(
                f"its ${self.section} section claims {count:,} values where at most {max(available, 0):,} are left"
            )

    def _whole(self, values: np.ndarray) -> np.ndarray:
        return whole_numbers(values, self.section)


def whole_numbers(values: np.ndarray, section: str) -> np.ndarray:
    if values.dtype.kind == "f" and not ((np.abs(values) < 2**53) & (values == np.floor(values))).all():
        raise Damaged(f"its ${section} section has a fraction where a count or tag should be")
    return values.astype(np.int64)
