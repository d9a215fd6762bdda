"""The page's measurements, and its fit to them."""

import csv
import io
from pathlib import Path
from typing import Any

import numpy as np

from jaxfem.base.messages import about
from jaxfem.cli.app.form import Form, flag, mistake, number_in, spelt, text_of
from jaxfem.cli.app.statement import Statement
from jaxfem.cli.data import columns_taken, read_data
from jaxfem.cli.fit import Fitted
from jaxfem.cli.options import parse_arguments
from jaxfem.files.measurements import read_table, refuse_mesh
from jaxfem.files.tables.sheets import is_spreadsheet, read_book
from jaxfem.files.text import require_file

SHOWN_ROWS, MAX_COLUMNS = 5, 100


def read_columns(form: Form, dim: int, answer: dict[str, Any]) -> None:
    """The answer gets the preview first, since that is what helps if the columns are unclear."""
    path = Path(form.file("data"))
    with about("data"):
        require_file(path)
        refuse_mesh(path)
        answer["sheets"] = list(read_book(path)) if is_spreadsheet(path) else []
        table = read_table(path, form.text("sheet") or None, list("xyz"[:dim]), [])
        labels = [name.label for name in table.names[:MAX_COLUMNS]]
        # Each column's name for the reader, with its heading.
        columns = {
            label if label and labels.count(label) == 1 else str(k): label or f"column {k}"
            for k, label in enumerate(labels)
        }
        rows = [[row.field(k) for k in range(len(labels))] for row in table.rows[:SHOWN_ROWS]]
        answer |= {"columns": list(columns.items()), "rows": rows}
        options = parse_arguments(["fit", "--interval", "0", "1", *data_words(form, dim, list(columns))])
        data = read_data(options, dim, bool(form.values.get("in_time")), count=0)
    names = {heading: name for name, heading in reversed(columns.items())}
    answer["taken"] = {"std": ""} | {role: names.get(heading, "") for role, heading in (data.columns or {}).items()}
    answer["summary"] = f"{len(data.values):,} measurements; {columns_taken(data)}."
    answer["has_std"] = data.std is not None


def data_words(form: Form, dim: int, columns: list[str], copied: bool = False) -> list[str]:
    axes, in_time, by_sensor = "xyz"[:dim], form.values.get("in_time"), form.values.get("by_sensor")
    given, words = form.values.get("columns", {}), flag("data", form.file("data", copied))
    roles = [*([] if by_sensor else [*axes, "value"]), *(["date", "t"] if in_time else [])]
    for role in (*(role for role in roles if given.get(role)), *["std"] * ("std" in given)):
        # A date only goes with a clock time, as the first of two columns for t.
        if role != "date" or given.get("t"):
            words += flag("columns", f"{'t' if role == 'date' else role}={given[role]}")
    places = form.values.get("sensors", {})
    used = [name for name in columns if by_sensor and any(text_of(places.get(name, {}).get(axis)) for axis in axes)]
    if by_sensor and not used:
        raise mistake("positions", "type the position of each column that is a sensor, and leave the others empty.")
    for name in used:
        place = ",".join(spelt(number_in(places[name].get(axis), "positions")) for axis in axes)
        words += flag("sensors", f"{name}={place}")
    words += flag("sheet", form.text("sheet")) if form.text("sheet") else []
    return words + {"day": ["--day-first"], "month": ["--month-first"]}.get(form.text("dates"), [])


def fit_words(statement: Statement, read: dict[str, Any], copied: bool = False) -> list[str]:
    """`read` is the answer of `read_columns`. The ticked sliders are fitted, from their values."""
    form, columns = statement.form, [name for name, _ in read["columns"]]
    words = ["fit", *statement.words(copied), *["--start", spelt(statement.start())] * statement.in_time]
    words += [*data_words(form, statement.mesh.dim, columns, copied), *statement.number_words(statement.ticked)]
    if form.text("noise") and not read["has_std"]:
        if (noise := number_in(form.text("noise"), "noise")) <= 0:
            raise mistake("noise", "the noise is a standard deviation, so it must be positive.")
        words += ["--noise", spelt(noise)]
    if form.text("field"):
        sizes = (spelt(number_in(form.text(box), "field")) for box in ("length", "spread"))
        words += flag("field", f"{form.text('field')}={','.join(sizes)}")
    return words


def fit_table(fitted: Fitted) -> str:
    """As CSV, with a row for each unknown number, then for each measurement, and then for each vertex of a field."""
    (model, data, found), text = fitted, io.StringIO()
    axes, unknowns = "xyz"[: model.V.dim], model.unknowns
    header = ["quantity", *axes, *"t" * (data.times is not None), "estimate", "std", "measured", "residual", "line"]
    table = csv.DictWriter(text, header, lineterminator="\n")
    table.writeheader()

    def write(quantity: str, points: Any = None, **columns: Any) -> None:
        columns |= {} if points is None else dict(zip(axes, np.reshape(points, (-1, len(axes))).T))
        lists = {name: np.ravel(values).tolist() for name, values in columns.items() if values is not None}
        table.writerows({"quantity": quantity, **dict(zip(lists, row))} for row in zip(*lists.values()))

    for name in unknowns.numbers:
        write(name, estimate=found.params[name], std=found.std[name])
    readings = {"estimate": found.predicted, "measured": data.values, "residual": data.values - found.predicted}
    write("u", data.points, t=data.times, std=data.std, line=data.lines, **readings)
    for name, (values, std) in unknowns.fields(found).items():
        assert unknowns.W is not None
        write(name, unknowns.W.points, estimate=values, std=std)
    return text.getvalue()
