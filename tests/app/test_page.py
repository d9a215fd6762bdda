"""The page, as a user meets it in a browser."""

import shutil

import pytest
from app.browser import Page, chromium, served
from support import ROOT, close, to_digits

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("chromedriver"), reason="needs Chromium and its driver"),
]
DECK = '*NODE\n1,0,0\n2,1,0\n3,0,1\n*ELEMENT,TYPE=CPS3,ELSET=a\n1,1,2,3\n*NSET,NSET="<img src=x>"\n1,2\n'


@pytest.fixture(scope="module")
def session():
    with served() as address, chromium() as driver:
        yield address, driver


@pytest.fixture
def page(session):
    address, driver = session
    driver.get(address + "progress")
    driver.execute_script("localStorage.clear()")
    driver.get(address)
    page = Page(driver)
    page.until("#figures", "nodes201")
    return page


def test_the_examples_give_their_tables_values(page):
    page.choose("#example", "Quadratic")
    to_digits(float(page.until("#figures", r"nodes33.*mean square error(\S+)")[1]), "6.8763e-18")
    page.click("#converge")
    to_digits(float(page.until("#converge-result pre", r"\n +4 +9 .* (\S+) +\S+\n")[1]), "4.1086e-13")
    page.choose("#example", "Heat across")
    close(float(page.until("#fluxes", r"bore([\d.]+)")[1]), 6.8041, 1e-4)
    assert page.find("#mesh-picture").is_displayed()


def test_a_slider_solves_again_and_a_fit_finds_its_value(page):
    page.slide("b", 0)
    page.slide("g", 1)
    close(float(page.until("#figures", r"greatest u([\d.]+)")[1]), 2)
    page.type("[aria-label='value of heat']", "1")
    page.fill(ends="1 2", p="a + b x")
    page.find("[name=data]").send_keys(str(ROOT / "examples" / "measured.csv"))
    page.until("#taken", "25 measurements; columns: 'x' for x")
    page.until("#sliders", "^a")
    page.click("#fit")
    page.until("[name=field] ~ .error", "nothing to fit")
    for name in "abg":
        page.click(f"[data-field='slider:{name}'] [type=checkbox]")
    page.click("#fit")
    close(
        [float(part) for part in page.until("#fit-result pre", r"b = (\S+) \+/- (\S+)").groups()],
        [0.99488, 0.024],
        1e-4,
    )


def test_each_mistake_is_marked_at_its_field_and_nothing_typed_is_lost(page, tmp_path):
    for field, wrong, right, message in [
        ("p", "1 + (x", "1", "is missing here"),
        ("q", "sinn(x)", "", "Did you mean 'sin'"),
        ("f", "__import__('os')", "1", "cannot stand here"),
        ("f", "sqrt(x - 2)", "1", "not finite"),
        ("ends", "1 0", "0 1", "."),
        ("cells", "ten", "100", "whole numbers"),
        ("cells", "1000000000", "100", "too many for the page"),
        ("degree", "99", "2", "from 1 to 8"),
    ]:
        page.fill(**{field: wrong})
        page.until(f"[name={field}][aria-invalid=true] ~ .error", message)
        page.fill(**{field: right})
    page.type("[aria-label='Value on right']", "y")
    page.until("[data-field='condition:right'] .error", "unknown name 'y'")
    page.driver.refresh()
    page.until("[data-field='condition:right'] .error", "unknown name 'y'")
    assert page.find("[aria-label='Value on right']").get_property("value") == "y"
    page.type("[aria-label='Value on right']", "0")
    page.choose("[aria-label='Condition on left']", "no condition")
    page.until("[data-field=conditions] > .error", "only up to a constant")
    page.fill(domain="mesh")
    for text, place, message in [
        ("*NODE\n1,0", "[name=mesh] ~ .error", "cannot read a.inp"),
        (DECK, "#conditions", "<img src=x>"),
    ]:
        (tmp_path / "a.inp").write_text(text)
        page.find("[name=mesh]").send_keys(str(tmp_path / "a.inp"))
        page.until(place, message)
    assert not page.driver.find_elements("css selector", "#conditions img")


def test_long_work_shows_progress_and_can_be_stopped(page):
    page.fill(domain="box", cells="30")
    page.until("#stage", r"compiling, \d+ s")
    page.click("#stop")
    page.until("#problem", "Stopped")
    page.fill(domain="interval", cells="7")
    page.until("#figures", "nodes15")
