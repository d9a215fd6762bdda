"""Parts of the boundary that each have one unknown potential U and a given current."""

from typing import Any

from jax import Array

from jaxfem.base.arrays import block_apply, block_product, segment_sum, take
from jaxfem.base.drivers import each_row, xp
from jaxfem.base.pytree import pytree, replace
from jaxfem.linear.border import Border
from jaxfem.linear.settings import default_tolerance
from jaxfem.linear.verdict import Info, Status
from jaxfem.sparsity.layout import AnyMatrix


@pytree
class Electrodes(Border):
    """Through an impedance z, (U - u) / z flows in. With none, the part's nodes are `tied` to U.

    The width is 1, or 2 for a complex field.

    Attributes:
        currents: (electrodes, width), flattened as the potentials are.
        conductances: (electrodes, width, width). A conductance is 1 / z, or zero where the nodes are tied.
        owners: (nodes,), an electrode that the node lies on, unless it has a Dirichlet value; else their number.
        tied: (nodes, width).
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
    matrix: AnyMatrix

    def at_rest(self, u: Array) -> Array:
        """The averages of u."""
        shares = self.masses.sum(2, keepdims=True)
        return (self._by_electrode(shares * take(u, self.facet_nodes)) / self._by_electrode(shares)).ravel()

    def act(self, u: Array, z: Array) -> tuple[Array, Array]:
        drops = take(u, self.facet_nodes) - take(z.reshape(-1, u.shape[1]), self.facet_owners)[:, None]
        local = block_apply(take(self.conductances, self.facet_owners)[:, None], block_product(self.masses, drops))
        return segment_sum(local, self.facet_nodes, len(u)), -self._by_electrode(local).ravel() - self.currents

    def wanting(self, totals: Array | None) -> "Electrodes":
        return replace(self, currents=xp.zeros(self.currents.shape, self.currents.dtype) if totals is None else totals)

    def totals(self) -> Array:
        return self.currents

    def distance(self, excess: Array, stiffness: Array) -> Array:
        return xp.linalg.norm(excess) / stiffness

    def at_tied(self, z: Array) -> Array:
        return xp.where(self.tied, self._at_nodes(z), 0)

    def over_tied(self, residual: Array) -> Array:
        return segment_sum(xp.where(self.tied, residual, 0), self.owners, len(self.conductances) + 1)[:-1].ravel()

    def guesses(self, like: Array) -> Array:
        return each_row(self._at_nodes)(xp.eye(len(self.currents), dtype=like.dtype))

    def weigh(self, guesses: Array, products: Array) -> tuple[Array, Any]:
        width = guesses.shape[2]
        of_cells = xp.abs((guesses.sum(2, keepdims=True) * products).sum(1)).sum(1)
        contact = xp.abs(self.conductances).sum(1) * self._by_electrode(self.masses.sum(2, keepdims=True))
        of_contact = xp.where(contact > 0, contact, xp.inf).ravel()
        # Where the contact conducts better than its cells, the nodes start at the potential, and else at zero. What is
        # left to solve for is then the small drop across the better conductor, which a difference would lose.
        near = of_contact > of_cells

        def judge(info: Info, resistances: Array) -> Info:
            """An electrode that nothing holds has a resistance far above that of its own cells and its own contact."""
            floating = ~(xp.abs(resistances) * xp.minimum(of_cells, of_contact) < 1 / default_tolerance())
            node = xp.argmax(self.owners == xp.argmax(floating) // width).astype(xp.int32)
            return info.overruled(info.converged & floating.any(), Status.NOT_HELD, node)

        return near, judge

    def _at_nodes(self, z: Array) -> Array:
        """Each electrode's potential at the nodes that it owns, and zero elsewhere."""
        return take(xp.pad(z.reshape(len(self.conductances), -1), ((0, 1), (0, 0))), self.owners)

    def _by_electrode(self, local: Array) -> Array:
        return segment_sum(local.sum(1), self.facet_owners, len(self.conductances))
