"""The arrays of an XDMF file, which stand in its XML, in HDF5 files or in raw ones."""

import re
from collections import defaultdict
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from jaxfem.files.child import read_in_child
from jaxfem.files.errors import Damaged, Unreadable
from jaxfem.files.meshes.includes import named_file
from jaxfem.files.meshes.markup import text_numbers
from jaxfem.files.text import read_bytes


def read_arrays(path: Path, root: Element, items: list[Element]) -> dict[Element, np.ndarray]:
    """The values of each <DataItem>. Each HDF5 file is opened once."""
    arrays, targets = {}, {item: _referred(root, item) for item in items}
    stored: dict[str, dict[Element, str]] = defaultdict(dict)
    for item in dict.fromkeys(targets.values()):
        text, kind = (item.text or "").strip(), item.get("Format", "XML").upper()
        if (layout := item.get("ItemType", "Uniform")) != "Uniform":
            raise Unreadable(f"we do not read XDMF's {layout[:20]} arrays. In ParaView, save it as .vtu.")
        if kind == "HDF":
            file, _, name = text.rpartition(":")
            stored[file][item] = name.strip("/")
        elif kind == "BINARY":
            arrays[item] = _raw(item, named_file(text, path))
        else:
            whole = _number_type(item, "Float" if re.search(r"[^\d\s-]", text) else "Int") != "Float"
            arrays[item] = text_numbers(text, whole)
    for file, names in stored.items():
        complaint = f"its arrays in {file} are truncated, or are not HDF5: {{}}. Save it again."
        found = read_in_child(
            "h5py", named_file(file, path), "|".join(map(re.escape, names.values())), complaint=complaint
        )
        if missing := [name for name in names.values() if name not in found]:
            raise Unreadable(f"{file} has no array {missing[0][:80]}. Use the HDF5 file that was saved with it.")
        arrays |= {item: found[name] for item, name in names.items()}
    for item, values in arrays.items():
        shape = [int(size) for size in item.get("Dimensions", "").split()] or list(values.shape)
        if np.prod(shape, dtype=float) != values.size:
            raise Damaged(f"an array claims the shape {tuple(shape)} and holds {values.size:,} values")
        arrays[item] = values.reshape(shape)
    return {item: arrays[target] for item, target in targets.items()}


def _number_type(item: Element, default: str = "Float") -> str:
    return item.get("NumberType") or item.get("DataType") or default


def _referred(root: Element, item: Element) -> Element:
    if (reference := item.get("Reference")) is None:
        return item
    target = ((item.text or "") if reference == "XML" else reference).strip()
    try:
        return root.findall(target.replace("/Xdmf", ".", 1))[0]
    except (SyntaxError, IndexError):
        raise Unreadable(f"we cannot follow its reference {target[:80]!r}. In ParaView, save it as .vtu.") from None


def _raw(item: Element, path: Path) -> np.ndarray:
    letter = {"Float": "f", "Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}[_number_type(item)]
    size = "1" if _number_type(item).endswith("Char") else item.get("Precision", "4")
    kind = np.dtype((">" if item.get("Endian") == "Big" else "<") + letter + size)
    count = int(np.prod([int(size) for size in item.attrib["Dimensions"].split()]))
    return np.frombuffer(read_bytes(path), kind, count, int(item.get("Seek", 0)))
