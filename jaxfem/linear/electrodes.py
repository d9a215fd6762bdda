"""Parts of the boundary that each have one unknown potential U and a given current. They border the matrix."""

from collections.abc import Callable

from jax import Array

from jaxfem.base.arrays import block_apply, matmul, segment_sum, take
from jaxfem.base.drivers import at, each_row, xp
from jaxfem.base.pytree import pytree
from jaxfem.linear.mean import small_solve, solve_together
from jaxfem.linear.settings import default_tolerance
from jaxfem.linear.verdict import Info, Status
from jaxfem.sparsity.matrix import Matrix


@pytree
class Electrodes:
    """Through an impedance z, (U - u) / z flows in. With none, the part's nodes are `tied` to U.

    Attributes:
        currents, conductances: (electrodes,). A conductance is 1 / z, or zero where the nodes are tied.
        owners: (nodes,), an electrode that the node lies on, unless it has a Dirichlet value; else their number.
        tied: (nodes, 1).
        facet_owners, facet_nodes, masses: each facet's electrode, its cell's k nodes, and its (k, k) mass matrix.
        matrix: those masses times their conductances, summed.
    """

    currents: Array
    conductances: Array
    owners: Array
    tied: Array
    facet_owners: Array
    facet_nodes: Array
    masses: Array
    matrix: Matrix

    def areas(self) -> Array:
        return self._by_electrode(self.masses.sum(2))

    def averages(self, u: Array) -> Array:
        return self._by_electrode(self.masses.sum(2) * take(u[:, 0], self.facet_nodes)) / self.areas()

    def at_nodes(self, potentials: Array) -> Array:
        """Each electrode's potential at the nodes that it owns, and zero elsewhere."""
        return take(xp.pad(potentials, (0, 1)), self.owners)[:, None]

    def contact(self, u: Array, potentials: Array) -> tuple[Array, Array]:
        """What the impedances add to the residual at the nodes, and what they let in at each electrode."""
        drops = take(u[:, 0], self.facet_nodes) - take(potentials, self.facet_owners)[:, None]
        local = block_apply(self.masses, drops) * take(self.conductances, self.facet_owners)[:, None]
        return segment_sum(local, self.facet_nodes, len(u))[:, None], -self._by_electrode(local)

    def over_tied(self, values: Array) -> Array:
        """Sums of nodal values over each electrode's tied nodes. Those of the residual are the currents there."""
        return segment_sum(xp.where(self.tied, values, 0)[:, 0], self.owners, len(self.currents) + 1)[:-1]

    def step_from(self, u: Array, load: Array) -> tuple[Array, Array]:
        """The load and the currents that drive a step from u, for a load that is minus the residual there."""
        at_nodes, inflows = self.contact(u, self.averages(u))
        return load - at_nodes, self.currents - inflows + self.over_tied(load - at_nodes)

    def _by_electrode(self, local: Array) -> Array:
        return segment_sum(local.sum(1), self.facet_owners, len(self.currents))


def solve_with_electrodes(
    solve_free: Callable[[Array], tuple[Array, Info]],
    product: Callable[[Array], Array],
    electrodes: Electrodes,
    load: Array,
    gap: Array,
    currents: Array,
    mean: tuple[Array, Array] | None,
) -> tuple[Array, Array, Array, Info]:
    """x, the potentials, the multiplier of a mean, and the verdict. Only the last, small solve sees the currents.

    Args:
        solve_free: for the matrix with the contacts in it, and zero at the nodes that are tied or have a value.
        product: the matrix without the contacts.
        mean: the basis functions' integrals, and the integral that x must have.
    """
    count = len(currents)
    # One column for the load, one for each potential, and perhaps one for the multiplier.
    potentials = xp.eye(count + 1 + (mean is not None), count, -1, load.dtype)
    starts = at(each_row(electrodes.at_nodes)(potentials))[0].set(gap)
    products = each_row(product)(starts)
    of_cells = xp.abs((starts * products).sum((1, 2)))[1 : count + 1]
    of_contact = xp.where(electrodes.conductances > 0, electrodes.conductances * electrodes.areas(), xp.inf)
    # Where the contact conducts better than its cells, the nodes start at the potential, and else at zero. What is
    # left to solve for is then the small drop across the better conductor, which a difference would lose.
    near = xp.pad(of_contact > of_cells, (1, int(mean is not None)), constant_values=True)[:, None, None]
    starts, products = starts * near, products * near
    sources = xp.zeros_like(starts) if mean is None else at(xp.zeros_like(starts))[-1].set(mean[0])
    contacts, inflows = each_row(electrodes.contact)(starts, potentials)
    responses, info = solve_together(solve_free, -at(products + contacts + sources)[0].add(-load))
    more_contacts, more_inflows = each_row(electrodes.contact)(responses, 0 * potentials)
    columns = starts + responses
    residuals = each_row(product)(columns) + contacts + more_contacts + sources
    conditions, wanted = (each_row(electrodes.over_tied)(residuals) + inflows + more_inflows).T, currents
    if mean is not None:
        conditions = xp.concatenate([conditions, (columns * mean[0]).sum(1).T])
        wanted = xp.concatenate([currents, mean[1]])
    resistances = small_solve(conditions[:, 1:], xp.eye(len(conditions), dtype=load.dtype))
    weights = matmul(resistances, wanted - conditions[:, 0])
    x = columns[0] + matmul(xp.moveaxis(columns[1:], 0, -1), weights)

    # An electrode that nothing holds has a resistance far above that of its own cells and its own contact.
    floating = ~(xp.abs(xp.diagonal(resistances)[:count]) * xp.minimum(of_cells, of_contact) < 1 / default_tolerance())
    node = xp.argmax(electrodes.owners == xp.argmax(floating)).astype(xp.int32)
    info = info.overruled(info.converged & floating.any(), Status.NOT_HELD, node).unless_finite(x)
    return x, weights[:count], xp.zeros_like(x[0]) if mean is None else weights[count:], info
