"""Choosing sensors, sampling, and priors with edges, each from cold in a process of its own.

python benchmarks/decisions.py [sensors] [field] [membrane] [edges] [tank] [--rounds 3]

The membrane and the tank need the folder of reference data that JAXFEM_TEST_DATA names.
"""

import argparse
import json
import os
import tempfile
from pathlib import Path
from typing import Any

from inverse import python
from release import ROOT
from run import Rows, parse, print_tables, seconds
from timing import median_pair


def job(options: argparse.Namespace, name: str, /, **settings: Any) -> dict[str, Any]:
    return json.loads(
        python(options, ROOT, Path(__file__).with_name("decisions_worker.py"), name, json.dumps(settings))
    )


def reference_data() -> str:
    if not os.environ.get("JAXFEM_TEST_DATA"):
        raise SystemExit("This table needs the reference data. Name their folder in JAXFEM_TEST_DATA.")
    return str(Path(os.environ["JAXFEM_TEST_DATA"]).resolve())


def sensors(options: argparse.Namespace) -> Rows:
    yield ["the slab, from cold", "choosing 3 of 20 sensors", "one fit", "ratio"]
    job(options, "slab", job="measure")
    rounds = [[job(options, "slab", job=name)["seconds"] for name in ("choose", "fit")] for _ in range(options.rounds)]
    choice, fit = median_pair([(first, second) for first, second in rounds])
    yield ["42 parameters, 60 steps in time", seconds(choice), seconds(fit), f"{choice / fit:.2f}"]


def field(options: argparse.Namespace) -> Rows:
    yield ["600 draws of log p", "effective draws for 100 evaluations: median", "least", "largest r-hat", "time"]
    for side in (24, 99):
        found = job(options, "field", side=side, draws=600)
        rates = (f"{100 * ess / found['evaluations']:.1f}" for ess in found["ess"][::-1])
        yield [f"{(side + 1) ** 2:,} parameters", *rates, f"{found['r_hat']:.3f}", seconds(found["seconds"])]


def membrane(options: argparse.Namespace) -> Rows:
    yield ["the membrane", "time", "largest r-hat", "least ess", "means apart: median, largest", "ratio of deviations"]
    found = job(options, "membrane", folder=reference_data(), draws=1200)
    spans = "{:.2f}, {:.2f}".format(*found["gaps"]), "{:.2f} to {:.2f}".format(*found["widths"])
    yield ["1,200 draws", seconds(found["seconds"]), f"{found['r_hat']:.3f}", f"{found['ess'][0]:.0f}", *spans]


def edges(options: argparse.Namespace) -> Rows:
    yield ["log p with a jump, from 60 sensors", "steps", "from cold"]
    for side in (24, 49, 99):
        found = job(options, "edges", side=side)
        yield [f"{(side + 1) ** 2:,} parameters", str(found["steps"]), seconds(found["seconds"])]


def tank(options: argparse.Namespace) -> Rows:
    yield ["the tank's two targets", "cut at 40% of the peak", "cut at 50%", "time for each"]
    for prior in ("matern", "even", "rising"):
        found = job(options, "tank", folder=reference_data(), prior=prior)
        yield [prior, *("{:.3f}, {:.3f}".format(*pair) for pair in found["scores"]), seconds(found["seconds"])]


def main() -> None:
    parser, tables = argparse.ArgumentParser(description=__doc__), [sensors, field, membrane, edges, tank]
    parser.add_argument("--rounds", type=int, default=3)
    options = parse(parser, tables)
    with tempfile.TemporaryDirectory() as options.folder:
        print_tables(options, options.tables or tables)


if __name__ == "__main__":
    main()
