"""Errors and observed orders over a series of meshes."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxfem.base.arrays import largest
from jaxfem.base.checks import require_choice, require_function
from jaxfem.base.progress import progress_bar
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.tracing import epsilon, real
from jaxfem.base.warn import warn
from jaxfem.equations.fallback import with_fallback
from jaxfem.equations.mean import warn_if_unbalanced
from jaxfem.equations.steady import solve
from jaxfem.linear.verdict import Info, check
from jaxfem.mesh.mesh import Mesh
from jaxfem.plots.series import plot_orders
from jaxfem.results.errors import NORMS, error_norms, manufacture
from jaxfem.results.integrals import integrate
from jaxfem.solvers.presets import SolverChoice
from jaxfem.spaces.lagrange import lagrange
from jaxfem.spaces.padding import can_pad, pad_space
from jaxfem.spaces.size import in_numpy_if_small, is_small
from jaxfem.spaces.space import Space, planar
from jaxfem.terms.coefficients import Coefficient, Loads
from jaxfem.terms.conditions import Conditions, Dirichlet

# Solving on this many cells takes far less time than compiling for another size.
PADDED_CELLS = 20_000


@dataclasses.dataclass(frozen=True, repr=False)
class Study:
    """Errors by norm on each mesh. `h` is the side of a cube with the average cell's volume."""

    n_cells: np.ndarray
    n_dofs: np.ndarray
    h: np.ndarray
    errors: dict[str, np.ndarray]
    note: str = ""

    @property
    def orders(self) -> dict[str, np.ndarray]:
        """The order between each mesh and the next."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return {norm: np.diff(np.log(values)) / np.diff(np.log(self.h)) for norm, values in self.errors.items()}

    def plot(self, ax: Any = None, norms: Sequence[str] | None = None) -> Any:
        """Draw the errors against h, log-log, and return the axes."""
        return plot_orders(self.h, {norm: self.errors[norm] for norm in norms or self.errors}, self.orders, ax)

    def __repr__(self) -> str:
        lines = [f"{'cells':>9} {'nodes':>9} {'h':>10}" + "".join(f" {norm:>11} order" for norm in self.errors)]
        orders = {norm: ["", *(f"{order:.2f}" for order in values)] for norm, values in self.orders.items()}
        for k, (cells, dofs, h) in enumerate(zip(self.n_cells, self.n_dofs, self.h)):
            columns = "".join(f" {values[k]:11.4e} {orders[norm][k]:>5}" for norm, values in self.errors.items())
            lines.append(f"{cells:9d} {dofs:9d} {h:10.3e}{columns}".rstrip())
        return "\n".join([*lines, self.note]).rstrip()


@standard_promotion
def convergence(
    meshes: Iterable[Mesh | Space],
    exact: Callable[[Array], Any],
    *,
    degree: int = 1,
    p: Coefficient = 1.0,
    q: Coefficient | None = None,
    f: Loads | None = None,
    bcs: Conditions = None,
    norms: Sequence[str] = ("L2", "H1"),
    progress: bool = False,
    **options: Any,
) -> Study:
    """Solve on each mesh or space, and measure the errors. The result prints as a table, and has `.plot()`.

    By default f is manufactured from `exact`, and the whole boundary takes its values. Further options,
    such as `mean` and `solver`, go to `solve`.

    Example:
        >>> study = fem.convergence([fem.interval(0, 1, n) for n in (8, 16)], jnp.exp)
        >>> print(f"{study.orders['L2'][-1]:.1f}")
        2.0
    """
    require_function(exact, "exact", "lambda x: jnp.sin(x)")
    norms = [require_choice(norm, NORMS, "a norm") for norm in ([norms] if isinstance(norms, str) else norms)]
    meshes = list(meshes) if isinstance(meshes, Iterable) else []
    if not meshes:
        raise ValueError("convergence needs a series of meshes, such as [interval(0, 1, n) for n in (8, 16, 32)].")
    # Outside a trace, each of its many operations would be compiled apart.
    if f is None:
        about_axis = getattr(meshes[0], "axisymmetric", False)
        f = jax.jit(manufacture(exact, p, q, velocity=options.get("velocity"), axisymmetric=about_axis))
    if bcs is None and options.get("mean") is None:
        bcs = {"boundary": Dirichlet(exact)}

    named = options.pop("solver", None)

    def measure(V: Space, default: SolverChoice | None) -> tuple[tuple[list[Array], Array, Array], Info]:
        u, info = solve(V, p=p, q=q, f=f, bcs=bcs, solver=named or default, return_info=True, **options)
        return (
            list(error_norms(V, u, exact, norms).values()),
            integrate(planar(V), 0 * u, lambda *_: 1.0),
            largest(u),
        ), info

    compiled = jax.jit(measure, static_argnums=1)

    def attempt(V: Space, solver: SolverChoice) -> Any:
        return jax.device_get(compiled(V, None if named else solver))

    counts = np.array([getattr(mesh, "n_cells", 0) for mesh in meshes])
    common = counts[counts <= PADDED_CELLS].max(initial=0)
    rows = []
    for mesh in progress_bar(meshes, progress, "mesh"):
        V = mesh if isinstance(mesh, Space) else lagrange(mesh, degree)
        padded = can_pad(V) and V.n_cells <= common
        if is_small(V) and not padded:
            (errors, volume, peak), info = jax.device_get(in_numpy_if_small(measure)(V, None))
        else:
            run = functools.partial(attempt, pad_space(V, common) if padded else V)
            (errors, volume, peak), info = with_fallback(run, named, "cg", options.get("max_iterations"))
        check(info)
        warn_if_unbalanced(info)
        h = (volume / V.n_cells) ** (1 / V.dim)
        floors = {
            "L2": volume**0.5,
            "H1": volume**0.5 * max(1, V.degree / h),
            "H1-semi": volume**0.5 * V.degree / h,
            "max": 1,
        }
        rounded = any(
            value <= (10 * epsilon() * peak * floors.get(norm, 1)) ** (1 + (norm == "mse"))
            for norm, value in zip(norms, errors)
        )
        rows.append((V.n_dofs, h, rounded, errors))
    n_dofs, sizes, at_rounding, table = (np.array(column) for column in zip(*rows))
    return Study(counts, n_dofs, sizes, dict(zip(norms, table.T)), _rounding_note(counts[at_rounding]))


def _rounding_note(counts: np.ndarray) -> str:
    if len(counts) == 0:
        return ""
    note = f"From {counts.min()} cells on, some errors are down to {real()} round-off, so their orders mean nothing."
    if real() == np.float32:
        note += ' Turn float64 on with jax.config.update("jax_enable_x64", True), before building anything.'
        warn(note)
    return note
