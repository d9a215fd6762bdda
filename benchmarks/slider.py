"""The time from moving a slider of `jaxfem app` to its picture, in headless Chromium on the same machine."""

import sys
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from app.browser import Page, chromium, served  # noqa: E402

CASES = {
    "1D, 100 cells": ({}, {}, 201),
    "2D, 4,096 nodes": ({"domain": "rectangle", "degree": "1"}, {"cells of x": "63", "cells of y": "63"}, 4096),
}

if __name__ == "__main__":
    with served() as address, chromium() as driver:
        driver.get(address)
        page = Page(driver)
        for name, (fields, boxes, nodes) in CASES.items():
            page.fill(**fields)
            page.boxes(boxes)
            page.solved(f"nodes{nodes:,}")
            page.solved("left", "#fluxes")
            times = [page.slide("b", value) for value in np.linspace(0.1, 4, 30)]
            print(f"{name}: median {np.median(times):.3f} s, worst {max(times):.3f} s")
