"""Sparse factors with pivoting, from a library on the host. Refinement inside the trace mends and judges them."""

import dataclasses
import functools
import importlib
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxfem.base.drivers import xp
from jaxfem.base.limits import require_memory
from jaxfem.base.pytree import pytree, replace, static
from jaxfem.base.tracing import real
from jaxfem.base.warn import warn
from jaxfem.host.cache import Factor, factor_cache
from jaxfem.host.callbacks import factor_on_host
from jaxfem.host.memory import factor_bytes
from jaxfem.linear.system import System, make_system
from jaxfem.solvers.solver import Solver
from jaxfem.sparsity.chain import Chain
from jaxfem.sparsity.graph import Graph
from jaxfem.sparsity.layout import Layout
from jaxfem.sparsity.matrix import Matrix

# Above so many operations for banded factors, sparse ones are quicker.
SPARSE_PAYS = 1e8


@dataclasses.dataclass(frozen=True)
class SparseLibrary:
    components: int
    use_rslab: bool
    superlu_bytes: int
    fleeting: bool = False
    thread_safe = True

    def __call__(self, *arrays: np.ndarray) -> Factor:
        from jaxfem.host.libraries import by_best

        library = functools.partial(by_best, use_rslab=self.use_rslab, superlu_bytes=self.superlu_bytes)
        return _factor(library, self.components, *arrays)


@pytree
class Direct(Solver):
    library: SparseLibrary = static()
    in_trace = False
    finds_singularities = True

    def prepare(self, layout: Layout, matrix: Matrix, free: Array) -> System:
        edges = layout.edge_ends() if isinstance(layout, Chain) else (layout.edges.rows, layout.edges.columns)
        solver_free, nothing = layout.to_solver(free), xp.zeros(0, matrix.upper.dtype)
        lower = nothing if matrix.lower is None else matrix.lower
        row_sums = nothing if matrix.row_sums is None else layout.to_solver(matrix.row_sums)
        factors, status, error = self.factor(*map(xp.asarray, edges), solver_free, matrix.upper, lower, row_sums)
        system = make_system(matrix, layout.operator(matrix), factors, solver_free, exact=True)
        # In float32, the rounding of the load and of the solution is not in what the host has measured.
        return replace(system, status=status, factor_error=error if real() == np.float64 else None)

    def factor(self, *arrays: Any) -> tuple[Any, Any, Any]:
        return factor_on_host(self.library, *arrays)

    def for_changing_matrices(self) -> "Direct":
        return Direct(dataclasses.replace(self.library, fleeting=True))


class BandDirect(Direct):
    """The default where NumPy drives. Banded factors of that size are made sooner than they are found in a cache."""

    def __init__(self, only_definite: bool) -> None:
        self.only_definite = only_definite

    def factor(self, *arrays: Any) -> tuple[Any, Any, Any]:
        from jaxfem.host.libraries import by_band

        made = _factor(functools.partial(by_band, only_definite=self.only_definite), arrays[3].shape[-1], *arrays)

        def solve(load: np.ndarray) -> np.ndarray:
            return np.nan * load if made.solve is None else made.solve(load.reshape(-1, 1), False).astype(load.dtype)

        return solve, np.int32(made.status), min(made.error, 1.0)

    def for_changing_matrices(self) -> "Direct":
        return self


def _factor(library: Callable[..., Factor], components: int, *arrays: np.ndarray) -> Factor:
    """The arrays are those of `Direct.prepare`, where an empty one stands for None."""
    from jaxfem.host.sparse_factors import factor_sparse

    first, second, free, *values = arrays
    upper, lower, row_sums = (np.asarray(part, np.float64).reshape(-1, components, components) for part in values)
    row_sums = row_sums if row_sums.size else np.zeros((free.size // components, components, components))
    return factor_sparse((first, second), (upper, lower if lower.size else upper, row_sums), free.ravel(), library)


def small_solver(layout: Layout, components: int, dim: int, only_definite: bool) -> Direct:
    """Sparse factors cannot tell whether a matrix is definite."""
    wide = isinstance(layout, Graph) and layout.n_nodes * layout.bandwidth**2 * components**3 > SPARSE_PAYS
    if wide and not only_definite:
        return direct_solver(layout, components, dim).for_changing_matrices()
    return BandDirect(only_definite)


def direct_solver(layout: Layout, components: int, dim: int) -> Direct:
    """The solver on the fastest library that is installed, unless its factors would not fit in memory."""
    use_rslab = _has_rslab()
    faster = "" if use_rslab else " The `direct` extra installs a library whose factors are smaller."
    require_memory(
        f"the sparse factor of {layout.n_nodes * components:,} unknowns in {dim}D",
        factor_bytes(layout, components, dim, use_rslab),
        'Use solver="cg", or solver="gmres" if the system is indefinite or unsymmetric: their memory grows only with '
        f"the unknowns.{faster}",
    )
    return Direct(SparseLibrary(components, use_rslab, factor_bytes(layout, components, dim, use_rslab=False)))


def _has_rslab() -> bool:
    """In a release whose interface we know."""
    try:
        # Its allocator crashes in a later thread if the one that loaded it has ended. The cache's threads last.
        load = functools.partial(importlib.import_module, "rslab")
        rslab = sys.modules.get("rslab") or factor_cache().threads[0].submit(load).result()
    except ImportError:
        return False
    known = (1, 14) <= tuple(map(int, rslab.__version__.split(".")[:2])) < (3, 0)
    if not known:
        warn(
            f"rslab {rslab.__version__} is passed over for SciPy's slower factors, since jaxfem knows only its "
            'releases from 1.14 to 2. Install one of those: python -m pip install "rslab>=1.14,<3".'
        )
    return known
