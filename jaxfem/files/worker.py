"""Reads one file with a library, as a process of its own: python worker.py FOLDER.

On a damaged file a library may exit, print, loop for ever, or allocate what a header claims. Here that
harms nobody. This script imports nothing of jaxfem, so that it starts without JAX.
"""

import contextlib
import pickle
import re
import sys
from pathlib import Path
from typing import Any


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
    """Each sheet's first row's number and its rows, or if it is too large, its size."""
    from python_calamine import CalamineWorkbook

    with Path(path).open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    found = {}
    for name in book.sheet_names:
        sheet = book.get_sheet_by_name(name)
        size = sheet.height * sheet.width
        found[name] = size if size > most_cells else ((sheet.start or (0, 0))[0] + 1, sheet.to_python())
    return found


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
