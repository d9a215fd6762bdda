"""Writing fields to VTU, to CSV, and as a series."""

import csv
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxfem.base.atomic import replacing, require_folder
from jaxfem.files.series import has_steps, write_series
from jaxfem.files.write_vtu import NOT_XML, write_vtu
from jaxfem.mesh.mesh import Mesh, cell_centres, host_mesh
from jaxfem.spaces.discontinuous import discontinuous
from jaxfem.spaces.fields import Spaces, by_field, finest
from jaxfem.spaces.lagrange import lagrange
from jaxfem.spaces.space import Space
from jaxfem.terms.coefficients import Field, Nodal, PerCell, PerPoint
from jaxfem.terms.host import HostField, host_field, real_fields


def write(path: str | os.PathLike[str], V: Spaces | Mesh, **fields: Field | Mapping[str, Field]) -> None:
    """Write a space or mesh, and fields on it, to `.vtu`, `.pvd` or `.csv`. The file is replaced whole or not at all.

    A field is nodal values, `Nodal` or `PerCell`. A CSV file has a row for each node, or for each cell's
    centre if every field is `PerCell`. If any field jumps between cells, each cell has nodes of its own. A complex
    field is written as two, whose names end in `_real` and `_imag`.

    A `.pvd` file is a series that ParaView plays. Its fields may have a leading axis of steps, as a history from
    `evolve` and modes have, and `times=` gives each step's time.

    With a dict of spaces, write its solution as `u=u` or as `**u`. Each field then has its own name.

    In VTU, a field of high degree is in VTK's Lagrange cells, on equispaced nodes, and a 2D vector gets a third
    component of zero. The mesh's names are the field data `jaxfem:region:NAME`, `jaxfem:boundary:NAME` and
    `jaxfem:points:NAME`. By `jaxfem:checksum`, `read_mesh` notices that another program has renumbered the mesh and
    left them stale. A file in which each cell has nodes of its own keeps no names of boundaries or point sets.

    Writing a series again fills a new folder, then replaces the `.pvd` file, and only then removes the earlier steps.
    In CSV, a name that a spreadsheet would run as a formula gets a leading apostrophe.

    Example:
        >>> from pathlib import Path
        >>> fem.write("u.csv", fem.interval(0, 1, 1), u=jnp.array([2.0, 3.0]))
        >>> Path("u.csv").read_text().split()
        ['x,u', '0.0,2.0', '1.0,3.0']
    """
    ending = require_output(path)
    V = lagrange(V) if isinstance(V, Mesh) else V
    _write(path, ending, finest(V), _by_name(V, fields) if isinstance(V, Mapping) else fields)


def _by_name(V: Mapping[str, Space], given: Mapping[str, Any]) -> dict[str, Any]:
    """Each field's values with their space. If there are several solutions, their keywords go before the names."""
    several, fields = sum(isinstance(entry, Mapping) for entry in given.values()) > 1, {}
    for keyword, entry in given.items():
        for name, values in (by_field(V, entry, keyword) if isinstance(entry, Mapping) else {keyword: entry}).items():
            label = (
                f"{keyword}_{name}"
                if isinstance(entry, Mapping) and (several or name in given.keys() - {keyword})
                else name
            )
            bare = name in V and not isinstance(values, Nodal | PerCell | PerPoint)
            fields[label] = Nodal(values, V[name]) if bare else values
    return fields


def _write(path: str | os.PathLike[str], ending: str, V: Space, fields: dict[str, Any]) -> None:
    for name in fields:
        if not name or NOT_XML.search(name):
            raise ValueError(f"a field cannot be named {name!r}: a name is one line of text.")
    if ending == ".pvd":
        write_series(Path(path), V, fields.pop("times", None), fields)
        return
    try:
        checked = real_fields({name: host_field(V, field, f"field {name!r}") for name, field in fields.items()})
    except ValueError as error:
        hint = " For a history or modes, write a .pvd file." * any(has_steps(V, field) for field in fields.values())
        raise ValueError(f"{error}{hint}") from None
    with replacing(path) as scratch:
        (write_vtu if ending == ".vtu" else _write_csv)(scratch, V, checked)


def require_output(path: str | os.PathLike[str]) -> str:
    """The path's ending, if a field can be written there."""
    ending = Path(path).suffix.lower()
    if ending not in (".vtu", ".pvd", ".csv"):
        raise ValueError(f"cannot write {path}: its name must end in .vtu or .pvd (for ParaView), or in .csv.")
    require_folder(path)
    return ending


def _write_csv(path: Path, V: Space, fields: dict[str, HostField]) -> None:
    # A space with jumps has a row for each side of them already.
    jumps = any(field.jumps and not (V.jumps and field.space is V) for field in fields.values())
    per_cell = [name for name, field in fields.items() if field.space is None and not jumps]
    if per_cell and len(per_cell) < len(fields):
        raise ValueError(
            f"field {per_cell[0]!r} is per cell and others are nodal, so they share no rows. Write two files, or VTU."
        )
    if jumps:
        V = discontinuous(V.mesh, max(field.degree for field in fields.values()))
    elif not V.element.continuous:
        V = lagrange(V.mesh, max([1, *(field.degree for field in fields.values())]))
    points = cell_centres(host_mesh(V.mesh)) if per_cell else np.reshape(V.points, (V.n_dofs, V.dim))
    header, columns = list("xyz"[: V.dim]), [points]
    for name, field in fields.items():
        values = field.values if per_cell else field.at_nodes(V.element, V.cell_dofs)
        columns.append(values.reshape(len(points), -1))
        header += [name] if values.ndim == 1 else [f"{name}_{k}" for k in range(columns[-1].shape[1])]
    if len(set(header)) < len(header):
        raise ValueError(f"the columns would be {', '.join(header)}, with one name twice. Rename that field.")
    with path.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file, lineterminator="\n")
        # A spreadsheet would run a name such as =1+1 as a formula.
        table.writerow("'" + name if name.lstrip().startswith(("=", "+", "-", "@")) else name for name in header)
        table.writerows(map(np.ndarray.tolist, np.hstack(columns)))
