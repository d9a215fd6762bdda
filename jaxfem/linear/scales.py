"""The size by which each component of a field is judged, and the rounding that a matrix's entries bring."""

import functools
from typing import Any, NamedTuple

from jax import Array

from jaxfem.base.arrays import block_diagonals, take, tally, total
from jaxfem.base.drivers import xp
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import epsilon
from jaxfem.sparsity.chain import Chain
from jaxfem.sparsity.components import Components
from jaxfem.sparsity.elemental import Elemental
from jaxfem.sparsity.graph import Graph
from jaxfem.sparsity.layout import AnyMatrix, Layout

# The rounding of the entries may be this share of a result's energy, and then costs it about as much.
MAX_ROUNDING = 1e-3


class Coupling(NamedTuple):
    """How the components of a field, or several fields, act on each other.

    Attributes:
        stiffness: (c,), how firmly each is held.
        drive: (c, c), how far a unit of each column's component can move each row's.
        units: (c,), sizes at which all have unit energy, raised where another drives them further. None if the
            matrix is stored as symmetric, since its energy does not depend on units.
        grouping: where the components stand in a vector.
    """

    stiffness: Array
    drive: Array
    units: Array | None
    grouping: Components


def stiffnesses(sizes: Any) -> Any:
    """From the blocks' sizes. A pressure has no diagonal, and is held through the components that it drives."""
    own = xp.diagonal(sizes)
    return _row_maxima(sizes / xp.where(own > 0, own, xp.inf) * sizes.T, own)


def _row_maxima(table: Any, least: Any) -> Any:
    """Column by column, since a reduction would be a kernel of its own."""
    return functools.reduce(xp.maximum, [table[:, k] for k in range(len(least))], least)


def couplings(matrix: AnyMatrix) -> Coupling | None:
    """None for a scalar field."""
    if matrix.components == 1:
        return None
    sizes = matrix.block_sizes()
    own = stiffnesses(sizes)
    coupling = Coupling(own, xp.where((sizes > 0) & (own[:, None] > 0), sizes / own[:, None], 0), None, matrix.grouping)
    if matrix.symmetric:
        return coupling
    return coupling._replace(units=with_coupled(xp.where(own > 0, own, 1) ** -0.5, coupling, capped=False))


def units_and_energies(coupling: Coupling | None) -> tuple[Any, Any]:
    """As vectors, each component's size and its energy at that size. Without them, units would sway a sum."""
    if coupling is None or coupling.units is None:
        return 1.0, 1.0
    energies = xp.maximum(coupling.units * coupling.stiffness * coupling.units, 1)
    return coupling.grouping.each(coupling.units), coupling.grouping.each(energies)


def with_coupled(sizes: Array, coupling: Coupling | None, capped: bool = True) -> Array:
    """Each component's own size, or that of the others where they drive it, since their rounding drives it too.

    If they share a unit, it is `capped` at the largest of them.
    """
    if coupling is None:
        return sizes
    for _ in range(2):
        driven = _row_maxima(xp.where(sizes > 0, coupling.drive * sizes, 0), sizes)
        sizes = xp.minimum(driven, sizes.max()) if capped else driven
    return sizes


def energy_rounding(layout: Layout, matrix: AnyMatrix, u: Array, energies: Any = 1.0) -> Array:
    """By how much the rounding of the entries can change uᵀ A u, in which each component's rows are over its energy."""
    if isinstance(layout, Elemental):
        return epsilon() * layout.operator(matrix).energy_rounding(u, energies)
    steps = xp.abs(_steps(layout, u))
    size = tally([(steps / energies)[:, :, None] * xp.abs(matrix.upper) * steps[:, None]])[0]
    if matrix.row_sums is not None:
        size += tally([xp.abs((u / energies)[:, :, None] * matrix.row_sums * u[:, None])])[0]
    return epsilon() * size


def lost_to_rounding(layout: Layout, matrix: AnyMatrix, u: Array) -> Array:
    """For a real matrix of p and q: whether its couplings cancel along u, down to near their rounding."""
    variation = xp.maximum(xp.ptp(u, axis=0), xp.finfo(u.dtype).tiny)
    if isinstance(layout, Elemental):
        gross, loads = _cancelling_by_element(layout, matrix, (u - u.mean(0)) / variation)
    else:
        gross, loads = _cancelling_by_edge(layout, matrix, _steps(layout, u) / variation)
    # The roundings may all lean one way, or act as random loads on the whole variation of u.
    return (epsilon() * xp.fmax(gross, loads) > MAX_ROUNDING).any()


def _cancelling_by_edge(layout: Chain | Graph, matrix: AnyMatrix, steps: Array) -> tuple[Array, Array]:
    """The sum of the magnitudes of the energy's terms, and the norm of the flows, each over the energy."""
    flows = block_diagonals(matrix.upper + matrix.mirrored) / 2 * steps
    terms = flows * steps
    energy = xp.abs(terms.sum(0))
    if matrix.row_sums is not None:
        # A reaction's own couplings can cancel those of diffusion, with no harm.
        local = xp.abs(block_diagonals(matrix.row_sums))
        energy = energy + (xp.minimum(*(take(local, ends) for ends in layout.edge_ends())) * steps**2).sum(0)
    return xp.abs(terms).sum(0) / energy, xp.linalg.norm(flows / energy, axis=0)


def _cancelling_by_element(layout: Elemental, matrix: AnyMatrix, change: Array) -> tuple[Array, Array]:
    local, diffusion = xp.abs(matrix.row_sums), layout.operator(replace(matrix, row_sums=0 * matrix.row_sums))
    reaction = (local * change**2).sum()
    if all(matrix.grouping.nodal):
        # Only a reaction at all of an element's nodes counts, and so a penalty on the boundary does not.
        elements = [[take(x.ravel(), own) for x in (local, change)] for own in diffusion.unknowns.values()]
        reaction = total((rates.min(0) * xp.ptp(values, axis=0) ** 2).sum() for rates, values in elements)
    energy = xp.abs((change * diffusion(change)).sum()) + reaction
    return diffusion.energy_rounding(change, 1.0) / energy, diffusion.norm_of_flows(change / energy)


def _steps(layout: Chain | Graph, u: Array) -> Array:
    rows, columns = layout.edge_ends()
    return take(u, rows) - take(u, columns)
