"""A flux on every facet that both of its cells agree on. Arrays over facets have a column for each side."""

from typing import Any

import numpy as np
from jax import Array

from jaxfem.base.arrays import contract
from jaxfem.base.drivers import at, in_numpy, xp
from jaxfem.base.tracing import as_real
from jaxfem.reference.lattice import facet_nodes
from jaxfem.reference.quadrature import Quadrature, cell_rule, facet_rule, weighted_fit
from jaxfem.spaces.space import Space, joined


def averaged_fluxes(V: Space, rule: Quadrature, flow: Array, p: Array, given: Array, normal: Array) -> Array:
    """p du/dn (width, points, sides): what the conditions have `given`, and inside the mesh an average from both sides.

    The flow (width, dim, points, cells) is taken from inside the cells, since on a facet a p that jumps has two values.
    The softer cell counts for more, which keeps the estimate sharp at any contrast (Bernardi and Verfürth, 2000).
    """
    cell, on_facet = V.mesh.cell, facet_nodes(V.mesh.cell, V.degree)
    (inside, inner_weights), (places, weights) = cell_rule(rule, cell), facet_rule(rule, cell)
    basis = np.array([table[:, nodes] for table, nodes in zip(V.element.values(places), on_facet)])

    def by_side(nodal: Any) -> Array:
        return xp.moveaxis(nodal[..., on_facet, :], -3, -1).reshape(*nodal.shape[:-2], on_facet.shape[1], -1)

    own = by_side(contract(weighted_fit(V.element.values(inside), inner_weights), flow))
    own -= apply_by_side(weighted_fit(basis, weights), given[:, None] * normal)
    pairs = V.mesh.neighbours if V.periodicity is None else xp.concatenate([V.mesh.neighbours, V.periodicity.sides])
    sides = xp.arange(own.shape[-1], dtype=xp.int32)
    partner = at(sides)[xp.asarray(pairs)].set(xp.asarray(pairs, xp.int32)[:, ::-1])
    for faces in (xp.asarray(face) for name in V.jumps for face in V.boundary(name).all_sides):
        partner = at(partner)[faces].set(faces)
    numbers = by_side(xp.asarray(joined(V).cell_nodes))
    same = xp.argmax(numbers[:, None] == numbers[None, :, partner], axis=1)
    sizes = xp.abs(p).reshape(-1, p.shape[-1]).mean(0)
    stiffness = xp.repeat(xp.broadcast_to(sizes, V.n_cells), len(cell.facets))
    both = stiffness + stiffness[partner]
    share = stiffness[partner] / xp.where(both > 0, both, 1)
    average = xp.where(partner == sides, 0, share * own + (1 - share) * own[..., same, partner[None]])
    return given + (apply_by_side(basis, average) * normal).sum(1)


def apply_by_side(tables: np.ndarray, values: Array) -> Array:
    """Each facet's own table (facets, i, k), applied to values (..., k, sides)."""
    by_cell = values.reshape(*values.shape[:-1], -1, len(tables))
    options: Any = {"optimize": True} if in_numpy() else {"precision": "highest"}
    result = xp.einsum("fik,...kcf->...icf", as_real(tables), by_cell, **options)
    return result.reshape(*result.shape[:-2], -1)
