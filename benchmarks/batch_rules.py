"""What each of the batching rules is worth: a batch's time without it, over that with all of them.

python benchmarks/batch_rules.py [--only TEXT]
"""

import argparse
import functools
import time
from typing import Any
from unittest import mock

import jax
import problems
import with_jaxfem
from run import Rows, parse, print_tables
from timing import middle_pair, require_agreement

from jaxfem.base.batch_rules import ARRAY_RULES

BATCHES = {"1D, 1,024 lines": (problems.lines, 1024), "64 membranes": (problems.membranes, 64)}


def compiled(problem: problems.Problem, rules: dict[str, Any]) -> tuple[Any, float]:
    """The batch, and the seconds that it took to trace and compile."""
    jax.clear_caches()
    V, solve = with_jaxfem.space(problem), functools.partial(with_jaxfem.model, problem.kind)
    began = time.perf_counter()
    with mock.patch.dict(ARRAY_RULES, rules, clear=True):
        run = with_jaxfem.over_inputs(problem.kind, solve).lower(V, problem.inputs).compile()
    return lambda: jax.block_until_ready(run(V, problem.inputs)), time.perf_counter() - began


def without_each(options: argparse.Namespace) -> Rows:
    yield ["without the rule for", *(f"{name}: running, compiling" for name in BATCHES)]
    batches = [make(count) for make, count in BATCHES.values()]
    compiled(batches[0], dict(ARRAY_RULES))  # The first compilation also pays for imports.
    whole = [compiled(problem, dict(ARRAY_RULES)) for problem in batches]
    groups = [
        [name for name in ARRAY_RULES if ARRAY_RULES[name] is rule] for rule in dict.fromkeys(ARRAY_RULES.values())
    ]
    for names in (*groups, list(ARRAY_RULES)):
        row = ["all of them" if len(names) == len(ARRAY_RULES) else ", ".join(names)]
        if not any(text in row[0] for text in options.only):
            continue
        for problem, (ours, quick) in zip(batches, whole):
            other, slow = compiled(problem, {name: rule for name, rule in ARRAY_RULES.items() if name not in names})
            require_agreement({"with": ours(), "without": other()}, 1e-7)
            kept, dropped = middle_pair(ours, other, seconds=2)
            row.append(f"{dropped / kept:.2f}, {slow / quick:.2f}")
        yield row


if __name__ == "__main__":
    print_tables(parse(argparse.ArgumentParser(description=__doc__), [without_each]), [without_each])
