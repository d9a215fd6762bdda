"""Solving, estimating and refining in turn."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfem.base.checks import require_count, require_finite
from jaxfem.base.drivers import xp
from jaxfem.base.progress import progress_bar
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.tracing import is_traced, real, under_transformation
from jaxfem.base.warn import FLOAT64, warn
from jaxfem.equations.fallback import with_fallback
from jaxfem.equations.mean import warn_if_unbalanced
from jaxfem.equations.projection import interpolate
from jaxfem.equations.steady import solve
from jaxfem.linear.verdict import Info, check
from jaxfem.mesh.bisection import bisect
from jaxfem.mesh.mesh import Mesh, host_mesh
from jaxfem.mesh.periodic import Pairs
from jaxfem.mesh.refine import require_simplices
from jaxfem.results.estimator import LocalErrors, energy_norm, local_errors
from jaxfem.solvers.presets import SolverChoice
from jaxfem.spaces.geometry import positions
from jaxfem.spaces.lagrange import build_space, lagrange, require_degree
from jaxfem.spaces.padding import pad_for_factors
from jaxfem.spaces.probe import probe
from jaxfem.spaces.quadrature_points import QuadraturePoints
from jaxfem.spaces.size import by_driver
from jaxfem.spaces.space import Space
from jaxfem.studies.marking import Marker
from jaxfem.terms.coefficients import Coefficient, Loads, Nodal, PerCell, PerPoint, Sampled
from jaxfem.terms.conditions import Conditions
from jaxfem.terms.substitution import holds, substituted

DEFAULT_MAX_DOFS = 1_000_000
# By dimension: above this many nodes, sparse factors cost more than compiling multigrid for each mesh.
MAX_FACTORED = {1: np.inf, 2: 300_000, 3: 25_000}
# Up to this many nodes, all the rounds in NumPy take less time than compiling one.
MAX_IN_NUMPY = 20_000


class Adapted(NamedTuple):
    V: Space
    u: Array
    estimate: float
    rounds: int


def adapt(
    mesh: Mesh,
    degree: int = 1,
    tol: float | None = None,
    max_dofs: int | None = None,
    *,
    p: Coefficient = 1.0,
    q: Coefficient | None = None,
    f: Loads | None = None,
    bcs: Conditions = None,
    mean: Any = None,
    periodic: Pairs | None = None,
    solver: SolverChoice | None = None,
    progress: bool = False,
) -> tuple[Space, Array]:
    """Solve -div(p grad u) + q u = f on lines, triangles or tetrahedra that are refined where the error is.

    The result is `(V, u)`, and the mesh is `V.mesh`. `Nodal` and `PerCell` coefficients are on the mesh that was given.

    Up to 20,000 nodes the rounds run in NumPy. Larger meshes are padded to one of a few sizes, so that only each new
    size is compiled. The rounds use sparse factors, or above 300,000 nodes in 2D and 25,000 in 3D multigrid, which
    compiles each mesh. If q or alpha is negative, the mesh is first refined until there is a node for each radian of a
    wave.

    Args:
        tol: stop once the energy error, as `estimate_error` gives it, is at most this. It is not relative. If q or
            alpha is negative, a solve of the next degree must confirm it.
        max_dofs: stop before the space has more nodes. If `tol` is then not reached, there is a warning.
        periodic: as for `lagrange`. Matched sides are refined alike.

    Example:
        >>> V, u = fem.adapt(fem.interval(0, 1, 2), tol=0.01, f=8.0, bcs={"boundary": fem.Dirichlet(0.0)})
        >>> print(f"{u.max():.4f}", fem.error(V, u, lambda x: 4 * x * (1 - x), "H1-semi") < 0.01)
        1.0000 True
    """
    terms = {"p": p, "q": q, "f": f, "bcs": bcs}
    return run_rounds(mesh, degree, tol, max_dofs, terms, {"mean": mean, "solver": solver}, periodic, progress)[:2]


@standard_promotion
def run_rounds(
    mesh: Mesh,
    degree: int,
    tol: Any,
    max_dofs: Any,
    terms: dict[str, Any],
    options: dict[str, Any],
    periodic: Pairs | None,
    progress: bool,
) -> Adapted:
    """`terms` go to the solve and the estimate, and `options` to the solve alone."""
    if under_transformation() or is_traced((terms, options)):
        raise TypeError("adapt changes the mesh, so it cannot be traced. Adapt first, and then solve on its space.")
    if tol is None and max_dofs is None:
        raise TypeError("adapt needs to know when to stop. Pass tol, the energy error to reach, or max_dofs, or both.")
    goal = 0.0 if tol is None else float(require_finite(tol, "tol", positive=True))
    limit = DEFAULT_MAX_DOFS if max_dofs is None else require_count(max_dofs, "max_dofs")
    mesh = require_simplices(host_mesh(mesh), "adapt")
    V = build_space(mesh, require_degree(mesh, degree), None, None, periodic, multigrid=False)
    if V.n_dofs > limit:
        raise ValueError(f"the first mesh has {V.n_dofs} nodes, which is more than max_dofs. Raise that above it.")
    solve_on, parents, marker = _Rounds(V, terms, options), np.arange(mesh.n_cells), Marker(goal)
    for _ in (bar := progress_bar(itertools.count(), progress, "round")):
        u, errors = solve_on(V, parents)
        chosen = marker.choose(V, errors, functools.partial(solve_on.distance_to_next, V, parents, u))
        if progress:
            bar.set_postfix(nodes=V.n_dofs, estimate=f"{marker.error:.2e}")  # type: ignore[attr-defined]
        if (finer := _refined(V, chosen, limit)) is None:
            break
        V, parents = finer[0], parents[finer[1]]
    stopped = f"adapt stopped at {V.n_dofs} nodes with an estimate of {marker.error:.2e}"
    remedy = "Raise max_dofs or the degree" if V.n_dofs > limit / 2 or marker.misses_waves else _why_stalled()
    if marker.misses_waves or tol is not None and errors.indefinite and not marker.at_aim:
        warn(f"{stopped}, which cannot be trusted: q or alpha is negative, and the waves are not resolved. {remedy}.")
    elif tol is not None and marker.error > goal:
        warn(f"{stopped}, which is above tol. {remedy}.")
    return Adapted(lagrange(V.mesh, degree, periodic=periodic), jnp.asarray(u), marker.error, marker.rounds)


class _Rounds:
    """Solves and estimates on refinements of the first space, in NumPy or with one compilation for each padded size."""

    def __init__(self, first: Space, terms: dict[str, Any], options: dict[str, Any]) -> None:
        if holds(terms, PerPoint):
            raise TypeError("a PerPoint belongs to one mesh, so adapt cannot take it. Pass its cell_average.")
        self.first, self.terms, self.options = first, terms, options
        self.compiled = jax.jit(self._solve, static_argnums=2)

    def __call__(self, V: Space, parents: np.ndarray) -> tuple[np.ndarray, LocalErrors]:
        named = self.options["solver"]

        def run(solver: SolverChoice) -> tuple[Any, Info]:
            if solver == "direct" and V.n_dofs <= MAX_IN_NUMPY and jax.default_backend() == "cpu":
                return jax.device_get(by_driver(lambda *_: True)(self._solve)(V, parents, solver))
            W = (
                pad_for_factors(V)
                if solver == "direct"
                else build_space(V.mesh, V.degree, None, None, V.periodic, True)
            )
            return jax.device_get(self.compiled(W, np.resize(parents, W.n_cells), solver))

        default: SolverChoice = "direct" if V.n_dofs <= MAX_FACTORED[V.dim] else "cg"
        (u, (shares, indefinite, wavenumbers)), info = with_fallback(run, named, default, None)
        check(info)
        warn_if_unbalanced(info)
        return u[: V.n_dofs], LocalErrors(
            shares[: V.n_cells].astype(float), indefinite, np.ravel(wavenumbers)[: V.n_cells]
        )

    def distance_to_next(self, V: Space, parents: np.ndarray, u: np.ndarray) -> float:
        """A solve of the next degree sees what no cell can: how errors add up along a wave, or near a resonance."""
        W = build_space(V.mesh, V.degree + 1, None, None, V.periodic, multigrid=False)
        change = self(W, parents)[0] - np.asarray(interpolate(W, Nodal(u, V)))
        return float(energy_norm(W, change, **self._terms_on(W, parents)))

    def _solve(self, V: Space, parents: Any, solver: SolverChoice) -> tuple[tuple[Array, LocalErrors], Info]:
        terms = self._terms_on(V, parents)
        u, info = solve(V, **terms | self.options | {"solver": solver}, return_info=True)
        return (u, local_errors(V, u, **terms)), info

    def _terms_on(self, V: Space, parents: Any) -> Any:
        def carried(given: Nodal | PerCell) -> Any:
            if isinstance(given, Nodal):
                return Sampled(lambda points: _located(given.space or self.first, given.values, V, points))
            if len(given.values) != self.first.n_cells:
                raise ValueError(
                    f"a PerCell must have one value for each of the first mesh's {self.first.n_cells} cells."
                )
            return PerCell(xp.asarray(given.values)[parents])

        return substituted(self.terms, Nodal | PerCell, carried)


def _located(W: Space, values: Any, V: Space, points: QuadraturePoints) -> Array:
    x = positions(V, points)
    found = probe(W, x.reshape(V.dim, -1).T)(xp.reshape(values, (len(values), -1)))
    return found.T.reshape(*values.shape[1:], *x.shape[1:])


def _refined(V: Space, cells: np.ndarray, limit: int) -> tuple[Space, np.ndarray] | None:
    """With as many of these cells as the limit allows, by halves; or None if that is few."""
    for count in sorted({len(cells) >> halvings for halvings in range(4)} - {0}, reverse=True):
        mesh, parents = bisect(V.mesh, cells[:count], V.periodic)
        finer = build_space(mesh, V.degree, None, None, V.periodic, multigrid=False)
        if finer.n_dofs <= limit:
            return finer, parents
    return None


def _why_stalled() -> str:
    causes = "a Dirichlet value that jumps, a point source, or a tol near the rounding of u"
    return f"It no longer falls: look for {causes}" + (f", or {FLOAT64}" if real() == np.float32 else "")
