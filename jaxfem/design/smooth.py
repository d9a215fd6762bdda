"""The Helmholtz filter (Lazarov and Sigmund, 2011)."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfem.base.checks import require_finite, require_real
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import is_traced, nan_unless
from jaxfem.equations.steady import solve
from jaxfem.reference.quadrature import lobatto
from jaxfem.results.integrals import cell_average
from jaxfem.solvers.presets import SolverChoice
from jaxfem.spaces.lagrange import scalar_space
from jaxfem.spaces.space import Space, require_lagrange, require_same_mesh, require_space
from jaxfem.terms.coefficients import Nodal, PerCell

Values = TypeVar("Values", bound=PerCell | Nodal | ArrayLike)


@standard_promotion
def smooth(V: Space, values: Values, radius: ArrayLike, *, solver: SolverChoice | None = None) -> Values:
    """The s for which s - radius² Δs = values, with no flux through the boundary. It has the same integral.

    A design's features are then no finer than about 3.5 radii, on any mesh.

    With linear elements on a mesh without obtuse angles, s stays between the least and the greatest value. Elsewhere it
    can pass them slightly where the radius is smaller than a cell. On a periodic space it smooths across the seams.

    Args:
        values: `PerCell`, `Nodal` or bare nodal values. The result is of the same kind.
        solver: as for `solve`.

    Example:
        >>> V = fem.lagrange(fem.interval(0, 1, 4))
        >>> print(fem.smooth(V, fem.PerCell([0, 0, 1, 1]), radius=0.25).values.round(2))
        [0.18 0.36 0.64 0.82]
    """
    require_space(V)
    length = require_finite(radius, "radius")
    if length.ndim or not is_traced(length) and float(length) < 0:
        raise ValueError(f"radius must be one number that is not negative, but it is {radius}.")
    per_cell, own = isinstance(values, PerCell), V
    if isinstance(values, Nodal) and values.space is not None:
        own = require_same_mesh(V, values.space, "the values' space")
    if not per_cell:
        require_lagrange(own, "smooth", "Pass values for its cells as PerCell.")
    given = require_real(values.values if isinstance(values, PerCell | Nodal) else values, "the values")
    if given.shape[:1] != (count := own.n_cells if per_cell else own.n_dofs,):
        raise ValueError(
            f"smooth needs a value for each of {count} {'cells' if per_cell else 'nodes'}, but got shape "
            f"{given.shape}. Values in the cells are passed as PerCell(values)."
        )
    W, p = scalar_space(own), nan_unless(length >= 0, length**2) if is_traced(length) else float(length) ** 2
    # A lumped mass keeps s within the values' range. It serves where its weights give the integral exactly.
    exact = not W.axisymmetric and (W.mesh.geometry.affine or per_cell and W.dim == 2)
    rule = lobatto(2) if exact and W.degree == W.mesh.geometry.degree == 1 else None

    def filtered(part: Array) -> Array:
        s = solve(W, p=p, q=1.0, f=PerCell(part) if per_cell else Nodal(part), quadrature=rule, solver=solver)
        return cell_average(W, s, quadrature=rule).values if per_cell else s

    found = filtered(given) if given.ndim == 1 else jax.vmap(filtered, 1, 1)(given.reshape(count, -1))
    found = jnp.reshape(found, given.shape)
    result: Any = replace(values, values=found) if isinstance(values, PerCell | Nodal) else found
    return result
