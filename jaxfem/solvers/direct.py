"""Sparse factors with pivoting, from a library on the host. Refinement inside the trace mends and judges them."""

import dataclasses
import functools
import importlib
import sys
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxfem.base.drivers import xp
from jaxfem.base.limits import require_memory
from jaxfem.base.pytree import Named, pytree, replace, static
from jaxfem.base.tracing import real
from jaxfem.base.warn import warn
from jaxfem.host.cache import Factor, factor_cache
from jaxfem.host.callbacks import factor_on_host
from jaxfem.host.memory import factor_bytes
from jaxfem.linear.system import System, make_system
from jaxfem.solvers.solver import Solver
from jaxfem.sparsity.chain import Chain
from jaxfem.sparsity.elemental import Elemental
from jaxfem.sparsity.layout import AnyMatrix, Layout, half_band

# Above so many operations for banded factors, sparse ones are quicker.
SPARSE_PAYS = 1e8


@dataclasses.dataclass(frozen=True)
class SparseLibrary:
    """The host gets flat arrays, from which `tree` and `shapes` give back the arguments of `factor_sparse`."""

    paired: bool
    use_rslab: bool
    superlu_bytes: int
    fleeting: bool = False
    tree: Any = None
    shapes: tuple[tuple[int, ...], ...] = ()
    thread_safe = True

    def __call__(self, *arrays: np.ndarray) -> Factor:
        from jaxfem.host import libraries, sparse_factors

        library = functools.partial(libraries.by_best, use_rslab=self.use_rslab, superlu_bytes=self.superlu_bytes)
        layout, matrix, free = self.tree.unflatten(array.reshape(shape) for array, shape in zip(arrays, self.shapes))
        return sparse_factors.factor_sparse(layout, matrix, free, self.paired, library)


@pytree
class Direct(Solver):
    library: SparseLibrary = static()
    in_trace = False
    finds_singularities = True

    def prepare(self, layout: Layout, matrix: AnyMatrix, free: Array) -> System:
        free, own = layout.to_solver(free), matrix
        if isinstance(layout, Elemental):
            sides = Named({name: layout.sides[name] for patch in matrix.blocks for name in patch.parts})
            places: Any = replace(layout, sides=sides, fronts=None, graphs=())
            own = replace(matrix, across={})
        else:
            places = layout.edge_ends() if isinstance(layout, Chain) else (layout.edges.rows, layout.edges.columns)
            own = matrix if matrix.row_sums is None else replace(matrix, row_sums=layout.to_solver(matrix.row_sums))
        factors, status, error = self.factor(jax.tree.map(xp.asarray, (places, own, free)))
        system = make_system(matrix, layout.operator(matrix), factors, free, exact=True)
        # In float32, the rounding of the load and of the solution is not in what the host has measured.
        return replace(system, status=status, factor_error=error if real() == np.float64 else None)

    def factor(self, parts: Any) -> tuple[Any, Any, Any]:
        arrays, tree = jax.tree.flatten(parts)
        shapes = tuple(array.shape for array in arrays)
        return factor_on_host(dataclasses.replace(self.library, tree=tree, shapes=shapes), *arrays)

    def for_changing_matrices(self) -> "Direct":
        return Direct(dataclasses.replace(self.library, fleeting=True))


class BandDirect(Direct):
    """The default where NumPy drives. Banded factors of that size are made sooner than they are found in a cache."""

    def __init__(self, only_definite: bool, paired: bool) -> None:
        self.only_definite, self.paired = only_definite, paired

    def factor(self, parts: Any) -> tuple[Any, Any, Any]:
        from jaxfem.host import libraries, sparse_factors

        layout, matrix, free = parts
        library = functools.partial(libraries.by_band, only_definite=self.only_definite)
        made = sparse_factors.factor_sparse(layout, matrix, free, self.paired, library)

        def solve(load: np.ndarray) -> np.ndarray:
            if made.solve is None:
                return np.nan * load
            return made.solve(load.reshape(-1, 1), False).astype(load.dtype)

        return solve, np.int32(made.status), min(made.error, 1.0)

    def for_changing_matrices(self) -> "Direct":
        return self


def small_solver(layout: Layout, components: int, dim: int, only_definite: bool, paired: bool) -> Direct:
    """Sparse factors cannot tell whether a matrix is definite."""
    wide = layout.n_nodes * components * half_band(layout, components) ** 2 > SPARSE_PAYS
    if wide and not only_definite:
        return direct_solver(layout, components, dim, paired).for_changing_matrices()
    return BandDirect(only_definite, paired)


def direct_solver(layout: Layout, components: int, dim: int, paired: bool) -> Direct:
    """The solver on the fastest library that is installed, unless its factors would not fit in memory."""
    use_rslab = _has_rslab()
    faster = "" if use_rslab else " The `direct` extra installs a library whose factors are smaller."
    require_memory(
        f"the sparse factor of {layout.n_nodes * components:,} unknowns in {dim}D",
        factor_bytes(layout, components, dim, use_rslab),
        'Use solver="cg", or solver="gmres" if the system is indefinite or unsymmetric: their memory grows only with '
        f"the unknowns.{faster}",
    )
    return Direct(SparseLibrary(paired, use_rslab, factor_bytes(layout, components, dim, use_rslab=False)))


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
