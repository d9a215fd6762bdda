"""Run the campaign, from the folder of the tests: python -m campaign [--problems 10000] [--kinds solve flux]."""

import argparse
import collections
import multiprocessing
import os
import sys

from campaign.draws import KINDS, MODELS, STRIDE, TRAPS, programs
from campaign.outcomes import OUTCOMES, in_own_process


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=10_000)
    parser.add_argument("--kinds", nargs="+", default=KINDS + TRAPS + MODELS, choices=KINDS + TRAPS + MODELS)
    parser.add_argument("--default-solver", action="store_true", help="leave out the programs that name a solver")
    # Nearly all the time is compiling, and each worker has one core.
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    options, listed = parser.parse_args(), programs()
    jobs = [
        (program, range(number % STRIDE, options.problems, STRIDE))
        for number, program in enumerate(listed)
        if program.kind in options.kinds and not (options.default_solver and program.solver)
    ]
    counts = collections.Counter()
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=4) as pool:
        for program, outcomes in pool.imap_unordered(in_own_process, jobs):
            for seed, outcome, remark in outcomes:
                counts[program.kind, program.x64, outcome] += 1
                if outcome == "wrong" or outcome == "loud" and program.x64:
                    print(f"{outcome}: seed {seed} of {tuple(program)}: {remark}", file=sys.stderr, flush=True)
    print("| call |", " | ".join(f"float{bits} {outcome}" for bits in (64, 32) for outcome in OUTCOMES), "|")
    for kind in options.kinds:
        print(
            f"| `{kind}` |", " | ".join(str(counts[kind, x64, name]) for x64 in (True, False) for name in OUTCOMES), "|"
        )
    return any(outcome == "wrong" for _, _, outcome in +counts)


if __name__ == "__main__":
    sys.exit(main())
