"""The page's server and its tasks, with no browser."""

import io
import json
import runpy
import shlex
import shutil
import sys
import threading
import types

import jax
import numpy as np
import pytest
from support import GEAR, ROOT, close, slow

from jaxfem.cli.app.server import make_app
from jaxfem.cli.app.tasks import Tasks
from jaxfem.cli.app.worker import answer_to
from jaxfem.cli.expressions import parse
from jaxfem.cli.main import main
from jaxfem.cli.python_source import SourceBuilder, written

OWN = {"Host": "127.0.0.1:8765", "X-Requested-With": "jaxfem"}
ROD = {
    "domain": "interval",
    "ends": "1 2",
    "cells": "8",
    "degree": "2",
    "sliders": {"a": {"value": "0.5", "fit": True}},
}
HELD = {"kind": "dirichlet", "value": "0"}


@pytest.fixture
def client(tmp_path):
    (uploads := tmp_path / "uploads").mkdir()
    tasks = Tasks(uploads, lambda _: None)
    worker = types.SimpleNamespace(uploads=uploads, progress="", turn=threading.Lock())
    worker.ask = lambda task, values: answer_to(tasks, task, values)
    return make_app(worker, 8765).test_client()


def ask(client, task, form):
    return client.post(f"/task/{task}", json=form, headers=OWN).json


def upload(client, **files):
    sent = [(io.BytesIO(text.encode()), name) for name, text in files.items()]
    return client.post("/upload", data={"files": sent}, headers=OWN).json


def run_script(answer, folder, monkeypatch):
    monkeypatch.chdir(folder)
    (folder / "copied.py").write_text(answer["script"], encoding="utf-8")
    return runpy.run_path("copied.py")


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


def test_an_upload_reads_only_the_files_that_came_with_it(client, tmp_path):
    nodes, rest = "*NODE\n1,0,0\n2,1,0\n3,0,1\n", "*ELEMENT,TYPE=CPS3\n1,1,2,3\n"
    (tmp_path / "nodes.inp").write_text(nodes)
    other = upload(client, **{"nodes.inp": nodes})
    for name in (tmp_path / "nodes.inp", "../../nodes.inp", f"../{other['id']}/nodes.inp", "..\\..\\nodes.inp"):
        mesh = upload(client, **{"a.inp": f"*HEADING\n*INCLUDE,INPUT={name}\n{rest}"})
        answer = ask(client, "solve", {"domain": "mesh", "mesh": mesh})
        assert answer["field"] == "mesh" and "dropped with it" in answer["error"]
    mesh = upload(client, **{"../a.inp": f"*INCLUDE,INPUT=nodes.inp\n{rest}", "nodes.inp": nodes})
    assert mesh["name"] == "a.inp" and ask(client, "solve", {"domain": "mesh", "mesh": mesh})["parts"] == ["boundary"]
    for stray in ({"id": "..", "name": "nodes.inp"}, {"id": mesh["id"], "name": str(tmp_path / "nodes.inp")}):
        assert "no longer has" in ask(client, "solve", {"domain": "mesh", "mesh": stray})["error"]


def test_sizes_are_limited(client):
    large = {"CONTENT_LENGTH": str(2**26 + 1), "CONTENT_TYPE": "multipart/form-data; boundary=a"}
    assert "up to 64 MB" in client.post("/upload", headers=OWN, environ_overrides=large).json["error"]
    assert "too much text" in ask(client, "solve", {"p": "1" * 2**18})["error"]
    assert ask(client, "converge", ROD | {"exact": "x", "series": "8 1000000000"})["field"] == "series"


def test_a_slider_compiles_nothing(client):
    form, compiled = ROD | {"p": "a", "f": "8", "conditions": {"boundary": HELD}}, []
    ask(client, "solve", form)

    def listen(event, *_, **__):
        compiled.extend([event] * ("compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        figures = dict(ask(client, "solve", form | {"sliders": {"a": {"value": "4"}}})["figures"])
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert (figures["greatest u"], compiled) == ("0.25", [])


@pytest.mark.parametrize(
    "form",
    [
        {
            "p": "if(x < 1.5, 1, 2a^2 + 1)",
            "q": "a",
            "exact": "-sin(a x)^2",
            "conditions": {"left": {"kind": "robin", "value": "2"}},
        },
        slow({"f": "-12(x - 1)^2 + 12(x - 1) - 2", "mean": "a", "quadrature": "lobatto 3"}),
        slow({"domain": "rectangle", "ends": "0 0 1 2", "exact": "x y a", "conditions": {"top": {"kind": "neumann"}}}),
    ],
)
@pytest.mark.slow
def test_the_copied_command_and_script_give_the_pages_numbers(form, client, tmp_path, monkeypatch, capsys):
    figures, answer = dict(ask(client, "solve", ROD | form)["figures"]), ask(client, "details", ROD | form)
    table = client.post("/task/download", json=ROD | form, headers=OWN).text
    u = np.genfromtxt(table.splitlines(), delimiter=",", names=True)["u"]
    close(run_script(answer, tmp_path, monkeypatch)["u"], u, 0, 1e-12)
    capsys.readouterr()
    assert main([*shlex.split(answer["command"])[1:], "--json", "--no-cache"]) == 0
    close([json.loads(capsys.readouterr().out)["max"], u.max()], float(figures["greatest u"]), 1e-9)


@pytest.mark.slow
def test_names_from_a_file_stay_text_in_the_copies(client, tmp_path, monkeypatch):
    name, file = "x'); import os; $(ls) `ls` \\", "it's a $gear.msh"
    text = GEAR.read_text().replace('"bore"', f'"{name}"')
    (tmp_path / file).write_text(text)
    form = {"domain": "mesh", "mesh": upload(client, **{file: text}), "f": "1", "conditions": {name: HELD}}
    answer = ask(client, "details", form)
    assert {f"{name}=0", file} <= set(shlex.split(answer["command"]))
    found = run_script(answer, tmp_path, monkeypatch)
    assert not found["u"][found["V"].boundary_dofs(name)].any() and "os" not in found


@pytest.mark.slow
def test_a_fitted_fields_script_gives_the_pages_numbers(client, tmp_path, monkeypatch):
    shutil.copy(ROOT / "examples" / "measured.csv", tmp_path)
    data = upload(client, **{"measured.csv": (tmp_path / "measured.csv").read_text()})
    conditions = {"left": HELD, "right": {"kind": "neumann", "value": "a"}}
    answer = ask(
        client,
        "fit",
        ROD | {"p": "x", "f": "1", "conditions": conditions, "data": data, "field": "p", "prior": "1, 0.3"},
    )
    found = run_script(answer, tmp_path, monkeypatch)["found"]
    close(float(answer["text"].split("a = ")[1].split()[0]), found.params["a"], 1e-6)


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
