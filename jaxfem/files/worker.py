"""Reads one file with a library, as a process of its own: python worker.py FOLDER.

On a damaged file a library may exit, print, loop for ever, or allocate what a header claims. Here that
harms nobody. This script imports nothing of jaxfem, so that it starts without JAX.
"""

import contextlib
import pickle
import posixpath
import re
import sys
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree


def with_meshio(path: str) -> dict[str, Any]:
    import meshio

    mesh = meshio.read(path)
    return {
        "points": mesh.points,
        "blocks": [(block.type, block.dim, block.data) for block in mesh.cells],
        **{name: dict(getattr(mesh, name)) for name in ("cell_data", "cell_sets", "point_sets", "field_data")},
    }


def with_h5py(path: str, wanted: str) -> dict[str, Any]:
    """The arrays whose paths match, and their attributes under `path@name`."""
    import h5py

    found = {}

    def visit(name: str, entry: Any) -> None:
        if not re.fullmatch(wanted, name):
            return
        found.update({f"{name}@{key}": entry.attrs[key] for key in entry.attrs if not key.endswith("_LIST")})
        # An external array would make us read whichever file it names.
        if isinstance(entry, h5py.Dataset) and not entry.external and not entry.is_virtual:
            found[name] = entry[()]

    with h5py.File(path, "r", locking=False) as file:
        file.visititems(visit)
    return found


def with_scipy(path: str, wanted: str) -> dict[str, Any]:
    """As `with_h5py`, for the classic forms of netCDF."""
    from scipy.io import netcdf_file

    found: dict[str, Any] = {}
    with netcdf_file(path) as file:
        for name, variable in file.variables.items():
            if re.fullmatch(wanted, name):
                found |= {name: variable.data.copy(), f"{name}@elem_type": getattr(variable, "elem_type", b"")}
    return found


def with_calamine(path: str, most_cells: int) -> dict[str, Any]:
    """Each sheet's first row's number, its rows, and by row the columns in percent; or if it is too large, its size."""
    from python_calamine import CalamineWorkbook

    with Path(path).open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    found: dict[str, Any] = {}
    for name in book.sheet_names:
        sheet = book.get_sheet_by_name(name)
        size = sheet.height * sheet.width
        if size > most_cells:
            found[name] = size
            continue
        (top, left), shares = sheet.start or (0, 0), dict[int, list[int]]()
        for rows, columns in _percent_cells(path, name):
            for row in range(rows.start, min(rows.stop, top + sheet.height)):
                shares.setdefault(row + 1, []).extend(k - left for k in columns[: sheet.width])
        found[name] = top + 1, sheet.to_python(), shares
    return found


def _percent_cells(path: str, sheet: str) -> Iterator[tuple[range, range]]:
    """Rows and columns from 0. calamine gives no formats, so they are looked up in the file's XML."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if "content.xml" in archive.namelist():
                yield from _percent_in_ods(archive.read("content.xml"), sheet)
            elif {"xl/workbook.xml", "xl/styles.xml"} <= set(archive.namelist()):
                yield from _percent_in_xlsx(archive, sheet)


def _attribute(element: Any, name: str, default: Any = None) -> Any:
    return next((value for key, value in element.attrib.items() if key.rpartition("}")[2] == name), default)


def _percent_in_ods(content: bytes, sheet: str) -> Iterator[tuple[range, range]]:
    tables = ElementTree.fromstring(content).iterfind(".//{*}table") if b'"percentage"' in content else ()
    for table in (table for table in tables if _attribute(table, "name") == sheet):
        rows = range(0)
        for row in table.iterfind(".//{*}table-row"):
            rows, columns = range(rows.stop, rows.stop + int(_attribute(row, "number-rows-repeated", 1))), range(0)
            for cell in row:
                columns = range(columns.stop, columns.stop + int(_attribute(cell, "number-columns-repeated", 1)))
                if _attribute(cell, "value-type") == "percentage":
                    yield rows, columns


def _percent_in_xlsx(archive: zipfile.ZipFile, sheet: str) -> Iterator[tuple[range, range]]:
    def entries(part: str, pattern: str) -> list[Any]:
        return ElementTree.fromstring(archive.read(posixpath.join("/xl", part)[1:])).findall(pattern)

    # Formats 9 and 10 are Excel's own. A sign in quotes or after a backslash is only text.
    codes = {"9": "%", "10": "%"} | {
        e.get("numFmtId"): e.get("formatCode") for e in entries("styles.xml", ".//{*}numFmt")
    }
    formats = (codes.get(style.get("numFmtId"), "") for style in entries("styles.xml", "{*}cellXfs/*"))
    styles = {str(k) for k, code in enumerate(formats) if "%" in re.sub(r'"[^"]*"|[\\_*].', "", code)}
    if not styles:
        return
    link = next(_attribute(e, "id") for e in entries("workbook.xml", "{*}sheets/*") if e.get("name") == sheet)
    part = next(e.get("Target") for e in entries("_rels/workbook.xml.rels", "*") if e.get("Id") == link)
    line = 0
    for row in entries(part, "{*}sheetData/*"):
        line, column = int(row.get("r", line + 1)), 0
        for cell in row:
            letters = cell.get("r", "").rstrip("0123456789")
            column = sum(26**k * (ord(letter) - 64) for k, letter in enumerate(letters[::-1])) or column + 1
            if cell.get("s", "0") in styles:
                yield range(line - 1, line), range(column - 1, column)


def main(folder: Path) -> None:
    library, memory, arguments = pickle.loads((folder / "task").read_bytes())
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (memory, resource.getrlimit(resource.RLIMIT_AS)[1]))
    read: Any = {"meshio": with_meshio, "h5py": with_h5py, "SciPy": with_scipy, "calamine": with_calamine}[library]
    try:
        outcome = pickle.dumps(read(*arguments))
    except MemoryError:
        outcome = pickle.dumps("it claims far more data than it holds")
    except SystemExit:
        outcome = pickle.dumps(f"{library} does not find the format that its ending says")
    except Exception as error:
        outcome = pickle.dumps(f"{library} stopped with {type(error).__name__}: {str(error)[:200]}")
    (folder / "result").write_bytes(outcome)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
