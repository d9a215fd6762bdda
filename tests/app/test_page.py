"""The page, as a user meets it in a browser."""

import csv
import json
import shutil
import time

import numpy as np
import pytest
from app.browser import Page, chromium, labelled, message, served
from selenium.webdriver import ActionChains
from support import GEAR, RELEASED, ROOT, close, to_digits

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("chromedriver"), reason="needs Chromium and its driver"),
]
DECK = '*NODE\n1,0,0\n2,1,0\n3,0,1\n*ELEMENT,TYPE=CPS3,ELSET=a\n1,1,2,3\n*NSET,NSET="<img src=x>"\n1,2\n'
MEASURED = ROOT / "examples" / "measured.csv"


@pytest.fixture(scope="module")
def downloads(tmp_path_factory):
    return tmp_path_factory.mktemp("downloads")


@pytest.fixture(scope="module")
def session(downloads):
    with served() as address, chromium(downloads) as driver:
        yield address, driver


def opened(session, stored=None):
    address, driver = session
    driver.get(address + "progress")
    driver.execute_script("localStorage.clear(); if (arguments[0]) localStorage.jaxfem = arguments[0]", stored)
    driver.get(address)
    return Page(driver)


@pytest.fixture
def page(session):
    page = opened(session)
    page.solved("nodes201")
    yield page
    assert not [entry for entry in page.driver.get_log("browser") if entry["source"] == "javascript"]


def can_copy(page, what):
    return page.find(f"[data-copy={what}]").is_enabled()


def record_requests(page):
    script = "const fetched = fetch; fetch = (path, how) => (localStorage.asked += path, fetched(path, how))"
    page.driver.execute_script(script)


def requests(page):
    return page.driver.execute_script("return localStorage.asked")


def test_the_examples_give_their_tables_values(page):
    page.choose("#example", "Quadratic")
    to_digits(float(page.solved(r"nodes33.*mean square error(\S+)")[1]), "6.8763e-18")
    page.click("#converge")
    to_digits(float(page.until("#converge-result pre", r"\n +4 +9 .* (\S+) +\S+\n")[1]), "4.1086e-13")
    page.choose("#example", "Heat across")
    close(float(page.solved(r"bore([\d.]+)", "#fluxes")[1]), 6.8041, 1e-4)
    assert page.find("#mesh-picture").is_displayed() and page.text("#main .marks span") == "teeth|bore"
    assert not page.find("#converge-result").is_displayed()


def test_a_slider_solves_again_a_click_reads_u_and_a_range_follows_its_value(page):
    page.slide("b", 0)
    page.slide("g", 1)
    close(float(page.solved(r"greatest u([\d.]+)")[1]), 2)
    page.point("main", 0.4, 0.5)
    u, x = map(float, page.until("#reading", r"u = (\S+) at x = (\S+)").groups())
    close([u, round(x, 1)], [3 * x - x**2, 0.3], 1e-5)
    page.boxes({"value of heat": "100 pi"})
    page.wait(lambda: page.value(labelled("to of heat")) == "628")
    close(float(page.value(labelled("heat"))), 100 * np.pi, 1e-6)
    page.boxes({"from of heat": "1000"})
    page.until(message("set heat"), "lower one first")


def test_a_fit_is_current_only_with_its_settings_survives_a_reload_and_can_be_taken_over(page, downloads):
    page.boxes({"from of x": "1", "to of x": "2", "value of heat": "1", "value of g": "1"})
    page.fill(p="a + b x")
    page.drop("data", MEASURED)
    page.until("#taken", "25 measurements")
    assert page.value(labelled("Column of deviation")) == "std" and page.text("#rows th") == "x|u|std"
    page.click("#fit")
    page.until(message("unknown"), "nothing to fit")
    for name in "abg":
        page.click(labelled(f"fit {name}"))
    assert not page.text(".message")
    record_requests(page)
    ActionChains(page.driver).double_click(page.find("#fit")).perform()
    page.until("#stage", r"fitting|at \d")
    page.driver.refresh()
    found = page.until("#fit-result:not(.stale) .report pre", r"b = (\S+) \+/- (\S+)")
    close([float(part) for part in found.groups()], [0.99488, 0.024], 1e-4)
    assert requests(page).count("/task/fit") == 1

    page.until("#taken", "25 measurements")
    page.boxes({"Column of deviation": "none"})
    assert "earlier fit" in page.find("#fit-result").text and not can_copy(page, "fit-script")
    page.fill(noise="1e-5")
    page.click("#fit")
    page.until("#fit-messages", "far larger than the standard deviations")
    assert page.in_view("#fit-messages .warning") and "--noise 1e-05" in page.text("#fit-command")

    page.click("#adopt")
    close(float(page.solved(r"right([\d.]+)", "#fluxes")[1]), 0.995216, 1e-5)
    assert can_copy(page, "fit-script") and "--set b=0.99488" in page.text("#command")
    page.click("[data-table=fit]")
    page.wait((downloads / "fit.csv").exists)
    rows = list(csv.DictReader((downloads / "fit.csv").read_text().splitlines()))
    assert [row["quantity"] for row in rows] == [*"abg", *"u" * 25]
    page.fill(noise="1")
    assert not can_copy(page, "fit-script") and not page.text("#fit-messages")


def test_each_mistake_is_shown_at_its_field_and_nothing_can_be_copied_meanwhile(page, tmp_path):
    page.wait(lambda: can_copy(page, "script"))
    for field, wrong, right, text in [("p", "1 + (x", "1 + b x", "is missing here"), ("q", "sinn(x)", "", "'sin'")]:
        page.fill(**{field: wrong})
        assert not can_copy(page, "script")
        page.until(message(field), text)
        assert page.in_view(message(field)) and not can_copy(page, "script") and not page.text("#script")
        page.fill(**{field: right})
    page.boxes({"g on right": "y"})
    page.until(message("bcs right"), "nknown name 'y'")
    page.driver.refresh()
    page.until(message("bcs right"), "nknown name 'y'")
    page.boxes({"Condition on right": "no condition", "Condition on left": "no condition"})
    page.until(message("bcs"), "There is no solution")
    assert "The mean fixes that constant" in page.find("[data-field=mean]").text
    page.boxes({"value of heat": "0"})
    page.solved("mean of u0")
    page.drop("data", GEAR)
    page.until(message("data"), "gear.msh is a mesh")
    page.fill(domain="mesh")
    for text, place, said in [
        ("*NODE\n1,0", message("mesh"), "annot read a.inp"),
        (DECK, "#conditions", "<img src=x>"),
    ]:
        (tmp_path / "a.inp").write_text(text)
        page.drop("mesh", tmp_path / "a.inp")
        page.until(place, said)
    assert not page.driver.find_elements("css selector", "#conditions img")


def test_typed_work_survives_examples_and_a_reload(page):
    page.fill(q="(first")
    page.choose("#example", "Heat across")
    page.fill(q="(second")
    page.choose("#example", "A heated")
    page.solved("nodes201")
    page.choose("#example", "A heated")
    page.until("#sliders b", r"^b\|heat\|g$")
    page.driver.refresh()
    for text in ("(first", "(second"):
        page.choose("#example", page.text("#example option").split("|")[-1])
        assert page.value("[name=q]") == text


def test_a_form_that_a_browser_kept_with_several_numbers_in_a_box_opens_whole(session):
    page = opened(session, (RELEASED.parent / "page" / "form.json").read_text())
    labels = ["to of y", "cells of x", "cells of y", "α on top", "g on top", "value of a"]
    assert [page.value(labelled(label)) for label in labels] == ["2", "4", "3", "max(1, x)", "2", "3"]
    assert [page.value(f"[name={name}]") for name in ("rule", "points", "length", "spread")] == [
        "gauss",
        "3",
        "0.5",
        "1",
    ]
    assert json.loads(page.driver.execute_script("return localStorage.jaxfem"))["columns"] == {
        "x": "my place",
        "value": "T",
    }


def test_a_history_plays_to_its_end_and_a_phone_shows_it_beside_what_is_typed(page):
    page.choose("#example", "A rod that warms")
    page.solved("nodes101")
    page.slide("time", 0.9)
    page.until("#now", "t = 0.9$")
    page.click("#play")
    page.until("#now", "t = 1$")
    size = {"width": 390, "height": 750, "deviceScaleFactor": 1, "mobile": True}
    page.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
    try:
        for field in ("[name=p]", labelled("u on left")):
            page.find(field).send_keys(" ")
            assert page.in_view(field) and page.in_view("#main")
        assert page.driver.execute_script("return document.documentElement.scrollWidth") == 390
    finally:
        page.driver.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


def test_long_work_shows_progress_and_can_be_stopped(page):
    page.fill(domain="box")
    page.boxes({"cells of x": "300"})
    page.until("#stage", r"compiling, \d+ s")
    record_requests(page)
    page.click("#stop")
    page.until("#solve-messages", "Stopped")
    assert not can_copy(page, "command")
    # What was typed during the work must not start it again, once the pause for typing is over.
    time.sleep(1)
    assert "/stop" in requests(page) and "/task" not in requests(page)
    page.fill(domain="interval")
    page.solved("nodes201")
