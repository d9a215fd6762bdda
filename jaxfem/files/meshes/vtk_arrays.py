"""The arrays of VTK's XML files: text, base64 or appended bytes, compressed or not."""

import base64
import lzma
import re
import zlib
from pathlib import Path
from typing import Any, Literal
from xml.etree.ElementTree import Element

import numpy as np

from jaxfem.base.limits import require_memory
from jaxfem.files.errors import Damaged, Unreadable
from jaxfem.files.meshes.markup import parse_xml, text_numbers
from jaxfem.files.text import read_bytes

DECOMPRESSORS: dict[str, Any] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}


class VtkFile:
    def __init__(self, path: Path) -> None:
        data, self.appended = read_bytes(path), memoryview(b"")
        # Raw bytes are not XML.
        if found := re.search(rb"(<AppendedData[^<>]*>)\s*_", data):
            self.appended = memoryview(data)[found.end() :]
            data = data[: found.end(1)] + b"</AppendedData></VTKFile>"
        self.root = parse_xml(data, "VTKFile")
        self.raw = self.root.find("AppendedData[@encoding='raw']") is not None
        self.order: Literal["<", ">"] = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self.word = np.dtype(self.root.get("header_type", "UInt32").lower()).newbyteorder(self.order)
        self.compressor = self.root.get("compressor")

    def array(self, element: Element) -> np.ndarray:
        """Flat, whatever its components."""
        kind = np.dtype(element.attrib["type"].lower()).newbyteorder(self.order)
        if element.get("format", "ascii") == "ascii":
            return text_numbers(element.text, kind.kind != "f")
        if element.get("format") == "appended":
            return np.frombuffer(self._payload(self.appended[int(element.attrib["offset"]) :], self.raw), kind)
        return np.frombuffer(self._payload(memoryview("".join((element.text or "").split()).encode()), False), kind)

    def _payload(self, data: memoryview, raw: bool) -> bytes:
        """A header of counts stands before the data. In base64 the two may be encoded together or apart."""
        size = self.word.itemsize

        def leading(source: memoryview, count: int) -> bytes:
            taken = bytes(source[:count]) if raw else base64.b64decode(source[: _encoded(count)])
            if len(taken) < count:
                raise Damaged("an array is shorter than its header says")
            return taken[:count]

        first = int(np.frombuffer(leading(data, size), self.word)[0])
        length = size * (3 + first if self.compressor else 1)
        header = np.frombuffer(leading(data, length), self.word).tolist()
        count = sum(header[3:]) if self.compressor else first
        apart = not raw and data[_encoded(length) - 1] == ord("=")
        body = leading(data[_encoded(length) :], count) if apart else leading(data, length + count)[length:]
        return self._decompressed(body, header) if self.compressor else body

    def _decompressed(self, body: bytes, header: list[int]) -> bytes:
        if self.compressor not in DECOMPRESSORS:
            raise Unreadable(f"we do not read data from {self.compressor}. Save it with the ZLib compressor, or none.")
        blocks, block_size, last_size, *lengths = header
        require_memory("an array", 12 * (max(blocks - 1, 0) * block_size + last_size), "Use a smaller file.")
        ends, parts = np.cumsum([0, *lengths]), []
        for k in range(blocks):
            expected = last_size if k == blocks - 1 and last_size else block_size
            try:
                parts.append(DECOMPRESSORS[self.compressor]().decompress(body[ends[k] : ends[k + 1]], expected + 1))
            except (zlib.error, lzma.LZMAError) as error:
                raise Damaged(f"an array cannot be decompressed ({error})") from None
            if len(parts[-1]) != expected:
                raise Damaged("an array is not as long as its header says")
        return b"".join(parts)


def _encoded(count: int) -> int:
    return -(-count // 3) * 4
