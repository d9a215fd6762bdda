"""The page's server and its tasks, with no browser."""

import contextlib
import csv
import io
import mimetypes
import re
import runpy
import shlex
import sys
import threading
import types

import jax
import numpy as np
import pytest
from files.samples import XDMF, XDMF_MESH, XDMF_TAGS
from scipy import optimize
from support import GEAR, ROOT, close, compilations, slow

from jaxfem.cli.app.server import make_app
from jaxfem.cli.app.tasks import Tasks
from jaxfem.cli.app.worker import answer_to
from jaxfem.cli.expressions import parse
from jaxfem.cli.main import main
from jaxfem.cli.python_source import SourceBuilder, written

OWN = {"Host": "127.0.0.1:8765", "X-Requested-With": "jaxfem"}
HELD = {"kind": "dirichlet", "value": "0"}
NODES, CELLS = "*NODE\n1,0,0\n2,1,0\n3,0,1\n", "*ELEMENT,TYPE=CPS3\n1,1,2,3\n"
MEASURED = (ROOT / "examples" / "measured.csv").read_text()


def shape(*spans):
    spans = [dict(zip(("from", "to", "cells"), span.split())) for span in spans]
    return {"domain": ("interval", "rectangle", "box")[len(spans) - 1], "spans": spans}


def given(kind, value, h=None):
    return {"kind": kind, "value": value, "h": h}


ROD = shape("1 2 8") | {"degree": "2", "sliders": {"a": {"value": "0.5", "fit": True}}, "conditions": {"left": HELD}}


@pytest.fixture
def client(tmp_path, monkeypatch):
    (uploads := tmp_path / "uploads").mkdir()
    monkeypatch.chdir(tmp_path)
    tasks = Tasks(uploads, lambda _: None)
    worker = types.SimpleNamespace(uploads=uploads, progress="", turn=threading.Lock())
    worker.ask = lambda task, values: answer_to(tasks, task, values)
    return make_app(worker, 8765).test_client()


def ask(client, task, form):
    return client.post(f"/task/{task}", json=form, headers=OWN).json


def answered(client, task, form):
    answer = ask(client, task, form)
    assert "error" not in answer, answer["error"]
    return answer


def upload(client, **files):
    sent = [(io.BytesIO(text.encode()), name) for name, text in files.items()]
    return client.post("/upload", data={"files": sent}, headers=OWN).json


def run_script(answer):
    """Its names, and what it prints."""
    with open("copied.py", "w", encoding="utf-8") as file:  # noqa: PTH123
        file.write(answer["script"])
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        return runpy.run_path("copied.py"), printed.getvalue()


def run_command(answer):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main([*shlex.split(answer["command"])[1:], "--no-cache"]) == 0
    return printed.getvalue()


def assert_prints_the_solution(printed, solved, details):
    figures, fluxes = dict(solved["figures"]), dict(re.findall(r"flux in through (.*): (\S+)", printed))
    ends = re.search(r"u runs from (\S+) to (\S+)", printed).groups()
    close(np.array(ends, float), [float(figures["least u"]), float(figures["greatest u"])], 1e-8, 1e-12)
    assert set(fluxes) == {name for name, _ in details["fluxes"]}
    close([float(fluxes[name]) for name, _ in details["fluxes"]], [float(x) for _, x in details["fluxes"]], 2e-7, 1e-9)


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "example.test:8765"},
        {"Host": "127.0.0.1:1"},
        {"Origin": "http://example.test"},
        {"Origin": "null"},
        {"X-Requested-With": ""},
    ],
)
def test_another_host_or_origin_is_refused(headers, client):
    assert client.post("/stop", headers=OWN).status_code == 200
    assert client.post("/stop", headers=OWN | headers).status_code == 403


def test_scripts_have_their_own_type_whatever_the_system_says(client, monkeypatch):
    monkeypatch.setattr(mimetypes, "guess_type", lambda *_, **__: ("text/plain", None))
    for path, kind in {"/": "text/html", "/static/page.js": "text/javascript", "/static/style.css": "text/css"}.items():
        with client.get(path, headers=OWN) as response:
            assert (response.status_code, response.mimetype) == (200, kind)


def test_an_upload_reads_only_the_files_that_came_with_it(client, tmp_path):
    (tmp_path / "nodes.inp").write_text(NODES)
    other = upload(client, **{"nodes.inp": NODES})
    for name in (tmp_path / "nodes.inp", "../../nodes.inp", f"../{other['id']}/nodes.inp", "..\\..\\nodes.inp"):
        mesh = upload(client, **{"a.inp": f"*HEADING\n*INCLUDE,INPUT={name}\n{CELLS}"})
        error = ask(client, "solve", {"domain": "mesh", "mesh": mesh})["error"]
        assert error["field"] == "mesh" and "dropped with it" in error["text"]
    mesh = upload(client, **{"../a.inp": f"*INCLUDE,INPUT=nodes.inp\n{CELLS}", "nodes.inp": NODES})
    assert mesh["name"] == "a.inp"
    assert ask(client, "solve", {"domain": "mesh", "mesh": mesh, "p": "("})["parts"] == ["boundary"]
    for stray in ({"id": "..", "name": "nodes.inp"}, {"id": mesh["id"], "name": str(tmp_path / "nodes.inp")}):
        assert "no longer has" in ask(client, "solve", {"domain": "mesh", "mesh": stray})["error"]["text"]


@pytest.mark.parametrize(
    "files",
    [
        {"the main one.inp": f"*INCLUDE,INPUT=n.inp\n{CELLS}", "n.inp": f"** for the main one.inp\n{NODES * 9}"},
        {"outermost.inp": "*INCLUDE,INPUT=b.inp", "b.inp": "*INCLUDE,INPUT=n.inp\n*INCLUDE,INPUT=c.inp"}
        | {"n.inp": NODES, "c.inp": CELLS},
        {"plate.xdmf": XDMF.format(XDMF_MESH), "plate_facets.xdmf": XDMF.format(XDMF_TAGS) + " " * 999, "a.h5": "?"},
        {"triangle.inp": NODES + CELLS, "a.txt": "Notes. " * 99},
    ],
)
def test_the_main_file_is_the_one_that_includes_the_others(client, files):
    assert upload(client, **files)["name"] == next(iter(files))


def test_a_second_file_of_tags_is_read_with_its_mesh(client):
    mesh = upload(client, **{"plate.xdmf": XDMF.format(XDMF_MESH), "mf.xdmf": XDMF.format(XDMF_TAGS)})
    form = {"domain": "mesh", "mesh": mesh | {"name": "plate.xdmf"}, "p": "("}
    assert ask(client, "solve", form)["parts"] == ["7", "8", "boundary"]


def test_a_mesh_outlasts_any_number_of_later_uploads(client):
    mesh = upload(client, **{"a.inp": NODES + CELLS})
    for k in range(40):
        upload(client, **{"data.csv": f"0,{k}"})
    assert ask(client, "solve", {"domain": "mesh", "mesh": mesh, "p": "("})["parts"] == ["boundary"]


def test_sizes_are_limited(client):
    large = {"CONTENT_LENGTH": str(2**26 + 1), "CONTENT_TYPE": "multipart/form-data; boundary=a"}
    assert "up to 64 MB" in client.post("/upload", headers=OWN, environ_overrides=large).json["error"]["text"]
    assert "too much text" in ask(client, "solve", {"p": "1" * 2**18})["error"]["text"]
    assert ask(client, "converge", ROD | {"exact": "x", "series": "8 1000000000"})["error"]["field"] == "series"


def assert_says(messages, field, text):
    assert any(own["field"] == field and text in own["text"] for own in messages), messages
    # Neither a flag nor an argument of Python's.
    assert not re.search(r"--[a-z]|\b(columns|side|sensors|sheet|solver|mean|day_first|bcs)=|uploads", str(messages))


@pytest.mark.parametrize(
    ("form", "field", "text"),
    [
        (shape("0 2,5 4"), "span x", "Decimals take a point"),
        (shape("0 1 4", "1 1 4"), "span y", "lower end"),
        (shape("0 1 ten"), "span x", "whole number"),
        (shape("0 1 1000", "0 1 1000"), "span x", "too many for the page"),
        ({"degree": "99"}, "degree", "from 1 to 8"),
        ({"p": "2,5"}, "p", "Decimals take a point"),
        ({"p": "steel=2"}, "p", "no region 'steel'"),
        ({"f": "sinx"}, "f", "Did you mean sin(x)?"),
        (shape("0 1 2", "0 1 2") | {"f": "2xy"}, "f", "Did you mean x*y?"),
        ({"f": "sin(πx)"}, "f", "Did you mean π*x?"),
        ({"f": "x½"}, "f", "cannot stand here"),
        ({"f": "2t"}, "f", "Tick “in time”"),
        ({"q": "u"}, "q", "linear problems"),
        ({"q": "a", "sliders": {"a": {"value": "1,5"}}}, "set a", "Decimals take a point"),
        ({"conditions": {"left": given("convection", "20", "2,5")}}, "bcs left", "Decimals take a point"),
        ({"conditions": {"left": given("dirichlet", "")}}, "bcs left", "is empty"),
        ({"conditions": {"left": given("contact", "", "1")}}, "bcs left", "inside the mesh"),
        ({"conditions": {}, "mean": "x"}, "mean", "nknown name 'x'"),
        ({"rule": "lobatto", "points": "1"}, "quadrature", "at least 2"),
        ({"in_time": True, "end": "-1"}, "time", "must end after it starts"),
        ({"in_time": True, "end": "1", "steps": "0"}, "time", "number of steps"),
        ({"joints": [{"axis": "x", "at": "1.3", "h": "1"}]}, "jump joint1", "change the number of cells"),
        ({"joints": [{"axis": "x", "at": "1.5", "h": "1"}], "exact": "x"}, "exact", "cannot go with a joint"),
        (shape("-1 1 4") | {"axisymmetric": True}, "axisymmetric", "cannot be negative"),
        slow({"conditions": {}, "f": "1"}, "bcs", "There is no solution"),
        slow({"f": "sqrt(x - 3)"}, "f", "not finite"),
    ],
)
def test_a_mistake_stands_at_its_field_in_the_pages_words(client, form, field, text):
    assert_says([ask(client, "solve", ROD | form)["error"]], field, text)


@pytest.mark.parametrize(
    ("table", "form", "field", "text"),
    [
        (GEAR.read_text(), {}, "data", "a.csv is a mesh"),
        (NODES + CELLS, {}, "data", "a.csv is a mesh"),
        ("x,u\n1.1,2\n1.2,oops\n1.3,1\n", {}, "data", "line 3"),
        ("a,b,c,d\n1,2,3,4\n5,6,7,8\n", {}, "columns", "Check the lists"),
        (MEASURED, {"in_time": True, "end": "1"}, "columns", "has no times"),
        (MEASURED, {"by_sensor": True}, "positions", "position of each column"),
        ("x,u\n1.1,2\n", {}, "noise", "Type the noise"),
        ("x,u\n1.1,2\n", {"noise": "-1"}, "noise", "must be positive"),
        ("x,u\n1.1,2\n1.2,3\n", {"field": "f", "length": "1", "spread": "1"}, "noise", "A field needs"),
        (MEASURED, {"field": "f", "length": "1", "spread": "0"}, "field", "two positive numbers"),
        (MEASURED, {"field": "p", "length": "1", "spread": "1"}, "p", "cannot hold a"),
        (MEASURED, {"sliders": {}}, "unknown", "Tick an unknown"),
        (MEASURED, {"exact": "x"}, "exact", "no exact solution"),
        slow("x,u\n1.1,2\n7,1\n", {}, "data", "outside the domain"),
        ("t,x,u\n-1,1.1,2\n1,1.2,3\n", {"in_time": True, "end": "1"}, "time", "start earlier"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_mistake_in_a_fit_stands_at_its_field_in_the_pages_words(client, table, form, field, text):
    data = upload(client, **{"a.csv": table})
    assert_says([ask(client, "fit", ROD | {"p": "a", "data": data} | form)["error"]], field, text)


def test_a_region_that_p_leaves_out_is_named_at_p(client):
    deck = f"{NODES}4,1,1\n*ELEMENT,TYPE=CPS3,ELSET=a\n1,1,2,3\n*ELEMENT,TYPE=CPS3,ELSET=b\n2,2,4,3\n"
    error = ask(client, "solve", {"domain": "mesh", "mesh": upload(client, **{"a.inp": deck}), "p": "a=2"})["error"]
    assert error == {"field": "p", "text": "p has no value in region 'b'. Give one for every cell."}


@pytest.mark.slow
def test_a_flux_inside_the_mesh_that_is_left_to_the_exact_solution_warns_at_its_part(client):
    cells = "*ELEMENT,TYPE=CPS3,ELSET=a\n1,1,2,3\n*ELEMENT,TYPE=CPS3,ELSET=b\n2,2,4,3\n"
    mesh = upload(client, **{"a.inp": f"{NODES}4,1,1\n{cells}*SURFACE,NAME=seam\n1,S2\n"})
    conditions = {"boundary": given("dirichlet", ""), "seam": given("neumann", "")}
    answer = ask(client, "solve", {"domain": "mesh", "mesh": mesh, "exact": "x", "conditions": conditions})
    assert_says(answer["warnings"], "bcs seam", "Type one value for it")


def test_unclear_columns_get_a_preview_and_can_be_chosen(client):
    form = ROD | {"data": upload(client, **{"a.csv": "a,b,c,c\n1,2,3,4\n5,6,7,8\n"})}
    answer = ask(client, "columns", form)
    assert answer["columns"] == [["a", "a"], ["b", "b"], ["2", "c"], ["3", "c"]] and answer["rows"][1] == list("5678")
    assert answered(client, "columns", form | {"columns": {"x": "b", "value": "a", "std": "3"}})["has_std"]
    form["data"] = upload(client, **{"a.csv": "when,x,u\n01/02/2024,1,2\n02/02/2024,1,3\n"})
    assert_says(ask(client, "columns", form | {"in_time": True})["warnings"], "day_first", "order of the dates")
    assert "2 measurements" in answered(client, "columns", form | {"in_time": True, "dates": "day"})["summary"]


def test_a_slider_compiles_nothing_and_a_warning_lasts_while_it_is_true(client):
    form = ROD | {"p": "a", "f": "8", "conditions": {"boundary": HELD, "right": given("neumann", "1")}}
    ask(client, "solve", form)
    with compilations() as compiled:
        positive, negative = (ask(client, "solve", form | {"sliders": {"a": {"value": a}}}) for a in ("4", "-1"))
    assert dict(positive["figures"])["greatest u"] == "0.25" and not compiled
    assert [own["field"] for own in positive["warnings"]] == ["bcs right"]
    assert_says(negative["warnings"], "p", "p should be positive, but it falls to -1")
    assert_says(negative["warnings"], "bcs right", "has no effect")


@pytest.mark.slow
def test_a_mean_counts_only_while_nothing_else_fixes_u(client):
    form = ROD | {"conditions": {}, "f": "x - a", "mean": "3"}
    balanced, nearly = (answered(client, "solve", form | {"sliders": {"a": {"value": a}}}) for a in ("1.5", "1.49"))
    assert balanced["floats"] and dict(balanced["figures"])["mean of u"] == "3" and not balanced["warnings"]
    assert_says(nearly["warnings"], "bcs", "0.01 was taken from f")
    assert "mean" not in answered(client, "details", form | {"conditions": {"left": HELD}})["command"]


@pytest.mark.slow
def test_convection_and_contact_about_an_axis_are_resistances_in_series(client):
    ends = {"left": given("dirichlet", "80"), "right": given("convection", "10 + 10", "1 + 1")}
    form = shape("1 3 20") | {"degree": "3", "axisymmetric": True, "conditions": ends}
    form["joints"] = [{"axis": "x", "at": "2", "h": "4"}]
    solved, details = (answered(client, task, form) for task in ("solve", "details"))
    flow = 2 * np.pi * 60 / (np.log(3) + 1 / 8 + 1 / 6)
    close([float(value) for _, value in details["fluxes"]], [flow, -flow], 1e-7)
    for printed in (run_script(details)[1], run_command(details)):
        assert_prints_the_solution(printed, solved, details)


@pytest.mark.slow
def test_in_time_a_click_reads_the_chosen_step_and_the_fluxes_are_those_at_the_end(client):
    """u is quadratic in x and linear in t, which the elements and the steps hold exactly."""
    form = ROD | {"in_time": True, "start": "1", "end": "3", "steps": "4", "exact": "a t x² + t", "capacity": "1 + x"}
    form |= {"p": "t", "conditions": {"left": given("dirichlet", ""), "right": given("robin", "", "t")}}
    solved = answered(client, "solve", form | {"view": {"time": 0.5, "click": {"picture": "main", "at": [0.54, 0.5]}}})
    assert (solved["time"], solved["reading"]) == ("2", "u = 4.25 at x = 1.5")
    details = answered(client, "details", form)
    close([float(value) for _, value in details["fluxes"]], [-9, 18], 1e-7)
    for printed in (run_script(details)[1], run_command(details)):
        assert_prints_the_solution(printed, solved, details)


@pytest.mark.slow
def test_a_box_stands_on_its_bottom_and_its_slice_is_read_where_it_is_clicked(client):
    form = shape("0 2 2", "0 1 2", "0 1 2") | {"exact": "x + 10y + 100z"}
    labels = {label["name"]: label for label in answered(client, "solve", form)["pictures"]["main"]["labels"]}
    assert {name for name in labels if not labels[name]["hidden"]} == {"top", "front", "right"}
    assert min(labels, key=lambda name: labels[name]["at"][1]) == "top"
    for picture, place, known in [("main", labels["top"]["at"], "y = 1,"), ("slice", [0.4, 0.5], "x = 0.5,")]:
        view = {"axis": "x", "slice": 0.25, "click": {"picture": picture, "at": place}}
        reading = answered(client, "solve", form | {"view": view})["reading"]
        u, *point = map(float, re.findall(r"= ([\d.]+)", reading))
        assert known in reading
        close(u, np.dot(point, [1, 10, 100]), 1e-5)


@pytest.mark.parametrize(
    "form",
    [
        {
            "p": "if(x < 1.5, 1, 2a^2 + 1)",
            "q": "a",
            "exact": "-sin(a x)^2",
            "conditions": {"left": given("robin", "", "2")},
        },
        {"f": "-12(x - 1)^2 + 12(x - 1) - 2", "mean": "a", "rule": "lobatto", "points": "3", "conditions": {}},
        shape("0 1 3", "0 2 3") | {"exact": "x y a", "conditions": {"top": {"kind": "neumann"}}},
    ],
)
@pytest.mark.slow
def test_the_copied_command_and_script_give_the_pages_numbers(form, client):
    solved, details = (answered(client, task, ROD | form) for task in ("solve", "details"))
    table = client.post("/task/download", json=ROD | form, headers=OWN).text
    names, printed = run_script(details)
    close(names["u"], np.genfromtxt(table.splitlines(), delimiter=",", names=True)["u"], 0, 1e-12)
    for text in (printed, run_command(details)):
        assert_prints_the_solution(text, solved, details)


@pytest.mark.slow
def test_the_copies_have_a_files_whole_name_and_keep_its_names_as_text(client, tmp_path):
    name, file = "x'); import os; $(ls) `ls` \\", f"it's a {'very ' * 40}long $gear.msh"
    text = GEAR.read_text().replace('"bore"', f'"{name}"')
    (tmp_path / file).write_text(text)
    form = {"domain": "mesh", "mesh": upload(client, **{file: text}), "f": "1", "conditions": {name: HELD}}
    answer = answered(client, "details", form)
    assert {f"{name}=0", file} <= set(shlex.split(answer["command"]))
    found = run_script(answer)[0]
    assert not found["u"][found["V"].boundary_dofs(name)].any() and "os" not in found


@pytest.mark.slow
def test_a_fitted_fields_script_and_table_give_the_pages_numbers(client, tmp_path):
    (tmp_path / "measured.csv").write_text(MEASURED)
    form = ROD | {"p": "x", "f": "1", "conditions": {"left": HELD, "right": given("neumann", "a")}, "field": "p"}
    form |= {"data": upload(client, **{"measured.csv": MEASURED}), "length": "1", "spread": "0.3"}
    answer = answered(client, "fit", form)
    names, printed = run_script(answer)
    estimate, field = answer["text"].splitlines()[:2]
    close(float(estimate.split()[2]), names["k"]["a"], 1e-6)
    assert field.startswith("p: 9 values") and field in printed
    table = list(csv.DictReader(answer["table"].splitlines()))
    close([float(row["estimate"]) for row in table if row["quantity"] != "u"], [names["k"]["a"], *names["p"]], 1e-6)
    residuals = names["data"].values - names["found"].predicted
    close([float(row["residual"]) for row in table if row["quantity"] == "u"], residuals, 0, 1e-8)
    form |= {"fitted": answer["fitted"], "sliders": {"a": {"value": answer["estimates"]["a"]}}}
    assert_prints_the_solution(printed, answered(client, "solve", form), answered(client, "details", form))


@pytest.mark.slow
def test_a_loggers_columns_are_fitted_in_time_as_the_closed_form_is(client, tmp_path):
    t, x = np.linspace(0.1, 2, 8)[:, None], np.array([1.25, 1.5])

    def exact(_, a):
        return (np.exp(-a * np.pi**2 * t) * np.sin(np.pi * (x - 1))).ravel()

    u = exact(t, 0.2) + np.random.default_rng(0).normal(0, 0.01, 16)
    np.savetxt("log.csv", np.c_[t, u.reshape(8, 2)], delimiter=",", header="time,A,B", comments="")
    form = ROD | {"degree": "4", "p": "a", "conditions": {"boundary": HELD}, "in_time": True, "end": "2"}
    form |= {"initial": "sin(pi (x - 1))", "data": upload(client, **{"log.csv": (tmp_path / "log.csv").read_text()})}
    answer = answered(client, "fit", form | {"by_sensor": True, "sensors": {"A": {"x": "1.25"}, "B": {"x": "3/2"}}})
    close(float(answer["estimates"]["a"]), optimize.curve_fit(exact, t, u)[0], 1e-4)
    close(run_script(answer)[0]["k"]["a"], float(answer["estimates"]["a"]), 1e-7)


@pytest.mark.parametrize(
    "text",
    [
        "-x^2 - (a - x)/(2a x)",
        "2^-x^a e",
        "(-x)^3 + pi",
        "0 < x < a or not x",
        "min(x, a, 0.3) - -x",
        "x - 1 ? a : (x > a) + 2",
    ],
)
def test_python_source_means_what_the_expression_does(text):
    source = written(parse(text, "xa", SourceBuilder({"x": "x", "a": "a"})))
    for values in ({"x": 0.4, "a": 0.7}, {"x": 1.0, "a": 0.2}):
        close(eval(source, {"jnp": jax.numpy, **values}), parse(text, "xa")(values), 1e-15)


def test_a_missing_extra_gets_its_command(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "flask", None)
    assert main(["app"]) == 2 and "pip install" in capsys.readouterr().err
