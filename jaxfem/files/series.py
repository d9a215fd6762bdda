"""A series for ParaView: a .pvd file that lists one VTU file for each step."""

import contextlib
import os
import re
import shutil
import uuid
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from jaxfem.base.atomic import replacing
from jaxfem.base.checks import with_gaps
from jaxfem.base.tracing import is_traced
from jaxfem.files.write_vtu import VtuWriter
from jaxfem.spaces.space import Space
from jaxfem.terms.coefficients import Nodal, PerCell
from jaxfem.terms.host import host_field, real_fields

STEP = re.compile(r"([^/\\]*-[0-9a-f]{8})/\d+\.vtu")


def write_series(path: Path, V: Space, times: Any, fields: dict[str, Any]) -> None:
    """The steps go to a new folder. The index is replaced last, so the earlier series stays whole until then."""
    if is_traced((times, fields)):
        raise TypeError("a field or the times are traced. Return them from the transformed function, and write there.")
    changing = {name: with_gaps(_values(field)) for name, field in fields.items() if has_steps(V, field)}
    times = _step_times(times, {name: len(values) for name, values in changing.items()})

    def step(k: int) -> dict[str, Any]:
        now = fields | {name: _like(fields[name], values[k]) for name, values in changing.items()}
        return real_fields({name: host_field(V, field, f"field {name!r}") for name, field in now.items()})

    path, writer = path.resolve(), VtuWriter(V, step(0))
    earlier, folder = _listed_steps(path), path.with_name(f"{path.stem}-{uuid.uuid4().hex[:8]}")
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    folder.mkdir()
    try:
        for k, time in enumerate(times):
            name = f"{k:0{len(str(len(times) - 1))}}.vtu"
            writer.write(folder / name, step(k))
            with (folder / name).open("r+b") as written:
                os.fsync(written.fileno())
            ElementTree.SubElement(collection, "DataSet", timestep=repr(time), file=f"{folder.name}/{name}")
        ElementTree.indent(root)
        with replacing(path) as scratch:
            ElementTree.ElementTree(root).write(scratch, encoding="utf-8", xml_declaration=True)
    finally:
        if not any(file.parent == folder for file in _listed_steps(path)):
            shutil.rmtree(folder, ignore_errors=True)
    _remove(earlier)


def has_steps(V: Space, field: Any) -> bool:
    """Whether its nodes or cells are on its second axis."""
    space = field.space or V if isinstance(field, Nodal) else V
    counts = {V.n_cells} if isinstance(field, PerCell) else {space.n_dofs, *(() if space is not V else [V.n_cells])}
    shape = np.shape(_values(field))
    # A vector field on a mesh of two or three cells has such a shape too.
    return len(shape) > 1 and shape[1] in counts and not (shape[0] in counts and shape[1:] == V.value_shape)


def _values(field: Any) -> Any:
    return field.values if isinstance(field, Nodal | PerCell) else field


def _like(field: Any, values: np.ndarray) -> Any:
    if isinstance(field, Nodal):
        return Nodal(values, field.space)
    return PerCell(values) if isinstance(field, PerCell) else values


def _step_times(times: Any, lengths: dict[str, int]) -> list[float]:
    times = np.arange(max(lengths.values(), default=1)) if times is None else np.asarray(times)
    if times.ndim != 1 or times.dtype.kind not in "fiu" or len(times) == 0:
        raise ValueError(f"the times must be a list of at least one number, but have shape {times.shape}.")
    if not (np.isfinite(times).all() and (np.diff(times.astype(float)) > 0).all()):
        raise ValueError(
            "the times must increase, since ParaView merges equal ones. Leave them out to count the steps."
        )
    for name, length in lengths.items():
        if length != len(times):
            raise ValueError(f"field {name!r} has {length} steps, but the series has {len(times)}. Give each as many.")
    return times.astype(float).tolist()


def _listed_steps(path: Path) -> list[Path]:
    """The files of a series that we wrote under this name. A renamed copy of an index leaves the original's alone."""
    with contextlib.suppress(OSError, ElementTree.ParseError):
        found = [STEP.fullmatch(entry.get("file", "")) for entry in ElementTree.parse(path).iter("DataSet")]
        return [path.parent / step[0] for step in found if step and step[1][:-9] == path.stem]
    return []


def _remove(steps: list[Path]) -> None:
    """Whatever else the user has put in their folder stays."""
    with contextlib.suppress(OSError):
        for step in steps:
            step.unlink(missing_ok=True)
        for folder in {step.parent for step in steps}:
            folder.rmdir()
