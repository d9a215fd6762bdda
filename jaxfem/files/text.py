"""Reading the bytes of users' files."""

import codecs
import os
from pathlib import Path

import numpy as np

from jaxfem.base.limits import require_memory


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    require_file(path)
    # Finding the limit takes longer than reading a small file, and a deck may include thousands.
    if (size := Path(path).stat().st_size) > 10**6:
        require_memory(str(path), 12 * size, "Use a smaller file.")
    return Path(path).read_bytes()


def require_file(path: str | os.PathLike[str]) -> None:
    file = Path(path)
    if not file.exists():
        raise FileNotFoundError(f"there is no file {path}. Check the name, and the folder that you are in.")
    if not file.is_file():
        raise ValueError(f"{path} is a folder or a device, and not a file.")
    if file.stat().st_size == 0:
        raise ValueError(f"{path} is empty. Save it again.")


def wide_encoding(data: bytes) -> str | None:
    """The name of the UTF-16 or UTF-32 encoding that the text is in, if it is in one."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    head = data[:8]
    if len(head) >= 4 and head.count(0) * 2 >= len(head) - 1:
        return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    return None


def decode(data: bytes) -> str:
    """Text in Unicode of any width, or else in Windows' Western code page. Digits are the same in all."""
    if encoding := wide_encoding(data):
        return data.decode(encoding, errors="replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def fixed_width_names(letters: np.ndarray) -> list[str]:
    """Names that stand one to a row, padded with spaces or ended by a zero."""
    return [decode(row.tobytes().partition(b"\0")[0]).strip() for row in letters]
