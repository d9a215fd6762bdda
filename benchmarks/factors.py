"""Time the sparse libraries that `solver="direct"` could use, on matrices from `assemble`.

python benchmarks/factors.py

A library that is not installed is left out. Each analyses the pattern before it is timed, if it can reuse that.
"""

import argparse
import functools
import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np
import problems
import with_jaxfem
from run import Rows, print_tables, seconds
from scipy import sparse
from timing import median_times, require_agreement

import jaxfem as fem

# From a matrix to a function that factors new values and returns `b -> x`.
Factoriser = Callable[[Any], Callable[[np.ndarray], np.ndarray]]


def with_scipy(_: Any) -> Factoriser:
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 1e-3, "options": {"SymmetricMode": True}}
    return lambda A: sparse.linalg.splu(A, **options).solve


def with_rslab(first: Any) -> Factoriser:
    import rslab

    analysis = rslab.analyze(first, path="ldlt")
    return lambda A: analysis.factor(A).solve


def with_qdldl(first: Any) -> Factoriser:
    import qdldl

    solver = qdldl.Solver(first)
    return lambda A: solver.update(A) or solver.solve


def with_pypardiso(_: Any) -> Factoriser:
    import pypardiso

    solver = pypardiso.PyPardisoSolver(mtype=-2)

    def factor(A: Any) -> Any:
        upper = sparse.csr_matrix(sparse.triu(A))
        solver.factorize(upper)
        return functools.partial(solver.solve, upper)

    return factor


def with_sparsax(first: Any) -> Factoriser:
    """CHOLMOD. It factors within its first solve for new values."""
    import sparsax

    entries = first.tocoo()
    places = entries.row.astype(np.int32), entries.col.astype(np.int32)

    def factor(A: Any) -> Any:
        def solve(b: np.ndarray) -> np.ndarray:
            return np.asarray(sparsax.solve(*places, A.data, b))

        return solve

    return factor


def factors(_: argparse.Namespace) -> Rows:
    names = [name for name in ("scipy", "rslab", "qdldl", "pypardiso", "sparsax") if importlib.util.find_spec(name)]
    yield ["factor and solve; a further solve", *names]
    for label, problem in (
        ("2D", problems.square(20_000)),
        ("2D", problems.square(240_000)),
        ("3D", problems.cube(30_000)),
    ):
        assembled, b = fem.assemble(with_jaxfem.space(problem), f=1.0, bcs=with_jaxfem.HELD)
        A, b = sparse.csc_array((np.asarray(assembled.data), np.asarray(assembled.indices).T)), np.array(b)
        A.eliminate_zeros()
        libraries, random = {name: globals()[f"with_{name}"](A) for name in names}, np.random.default_rng(0)

        def anew(factor: Factoriser, A: Any = A, b: Any = b, random: Any = random) -> None:
            factor(A * random.uniform(1, 2))(b)

        whole = median_times({name: functools.partial(anew, factor) for name, factor in libraries.items()})
        solvers = {name: factor(A) for name, factor in libraries.items()}
        require_agreement({name: solve(b) for name, solve in solvers.items()}, 1e-9)
        further = median_times({name: functools.partial(solve, b) for name, solve in solvers.items()}, most_rounds=2)
        yield [f"{label}, {len(b):,} nodes", *(f"{seconds(whole[name])}; {seconds(further[name])}" for name in names)]


if __name__ == "__main__":
    print_tables(argparse.Namespace(), [factors])
