"""What a solution must satisfy beside its equations."""

from jax import Array

from jaxfem.base.drivers import at, xp
from jaxfem.base.pytree import pytree
from jaxfem.linear.electrodes import Electrodes
from jaxfem.linear.mean import Mean
from jaxfem.sparsity.layout import subtract_near_boundary
from jaxfem.sparsity.tangent import Tangent


@pytree
class Constraints:
    """u = C z + g, where the solvers find z. C keeps the `free` values, and g is `values`. Both are (nodes, width).

    `nodes` lists the nodes at which g is to be lifted, perhaps more than once. With several fields, `present`
    marks the values that are a field's, and not just empty slots.
    """

    free: Array
    values: Array
    nodes: Array
    mean: Mean | None = None
    electrodes: Electrodes | None = None
    present: Array | None = None

    @property
    def untied(self) -> Array:
        """The free values that no electrode ties to its potential. Each of these has an equation of its own."""
        return self.free if self.electrodes is None else self.free & ~self.electrodes.tied

    @property
    def solved_for(self) -> Array:
        """With a mean, pinning one node takes the constants out of the null space, unless electrodes have done so."""
        if self.mean is None or self.electrodes is not None:
            return self.untied
        return at(self.free)[0 if self.mean.components is None else (0, self.mean.chosen)].set(False)

    def with_contacts(self, tangent: Tangent) -> Tangent:
        return tangent if self.electrodes is None else tangent.plus(self.electrodes.matrix)

    def gap(self, u: Array) -> Array:
        """The change that gives u its Dirichlet values, and makes it level on each electrode that ties it."""
        gap, electrodes = xp.where(self.free, 0, self.values - u), self.electrodes
        if electrodes is None:
            return gap
        return xp.where(electrodes.tied, electrodes.at_nodes(electrodes.averages(u)) - u, gap)

    def lift(self, tangent: Tangent, load: Array, gap: Array) -> Array:
        """load - A gap in the free rows: the load on z, once the Dirichlet nodes have moved by `gap`."""
        if len(self.nodes) == 0:
            return load
        if tangent.product is None:
            return subtract_near_boundary(tangent.layout, tangent.matrix, load, gap, self.nodes)
        return load - tangent(gap)
