import re
import runpy

import pytest
from support import ROOT

import jaxfem as fem

PAGES = [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]


@pytest.mark.parametrize(
    ("code", "passes"),
    [
        ("print(0.37271, [-1e-9, 2.0000001], True)  # 0.373, then 0 2 and True; at t = 7\n```\n", True),
        ("print(-5 / 6, float('nan'))  # -5/6 and nan\n```\n", True),
        ("print('a =', 1.234)\n```\n\n```text\na = 1.23\n```\n", True),
        ("print(0.37271)  # 0.372\n```\n", False),
        ("print(2.1)  # 2\n```\n", False),
        ("print(1, 2)  # 1\n```\n", False),
        ("print(False)  # True\n```\n", False),
        ("print(1)\n```\n", False),
        ("if False: print(1)  # 1\n```\n", False),
        ("print('a =', 1.254)\n```\n\n```text\na = 1.23\n```\n", False),
    ],
)
def test_a_page_passes_only_if_it_prints_what_it_says(code, passes):
    faults_in = runpy.run_path(str(ROOT / ".ci" / "printed.py"))["faults_in"]
    assert (not faults_in(f"# A page\n\n```python\n{code}")) == passes


def test_the_overview_lists_the_public_names_and_no_others():
    names = set(re.findall(r"`([A-Za-z_]+)`", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
    assert names - {"jaxfem", "jit", "vmap", "grad"} == set(fem.__all__)


def test_every_link_leads_to_a_file_and_a_heading():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], (
                page,
                anchor,
            )
