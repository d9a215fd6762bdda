"""Integrals over one cell, and their `vmap` over many."""

import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxfem.base.arrays import contract, matmul, total, unfused
from jaxfem.base.drivers import in_numpy, xp
from jaxfem.base.tracing import as_real
from jaxfem.reference.element import Element
from jaxfem.reference.jacobians import Entries
from jaxfem.reference.piola import times
from jaxfem.spaces.basis import cell_map, turned
from jaxfem.spaces.geometry import Geometry
from jaxfem.spaces.quadrature_points import QuadraturePoints
from jaxfem.spaces.space import Space

Pairs = tuple[np.ndarray, np.ndarray]

# Above this many entries, a table of all products of basis functions costs more than it saves.
MAX_TABLE = 500_000
# Up to so many, as a problem in 2D has, integrands are best left to fuse with their neighbours.
FEW_INTEGRANDS = 4


def cell_stiffness(gradients: Array, p: Array, weights: Array) -> Array:
    """The integral of ∇φᵢ · p ∇φⱼ over one cell. It is the plain form of `stiffness`.

    Shapes: gradients (points, nodes, dim); weights (points,); p (points,) or (points, dim, dim).
    """
    if p.ndim == 1:
        return xp.einsum("q,qid,qjd->ij", p * weights, gradients, gradients)
    return xp.einsum("q,qid,qde,qje->ij", weights, gradients, p, gradients)


class Integrand(NamedTuple):
    """density × Σ test[i] trial[j] over the listed (test, trial), whose tables are (points, nodes[, cells])."""

    density: Array
    tables: list[tuple[Any, Any]]


def cell_integrals(densities: list[Array], tables: list[list[tuple[Any, Any]]], pairs: Pairs) -> Array:
    """Σ density[q] test[q, i] trial[q, j] over one cell's points q and over the integrands, for the pairs (i, j).

    Shapes: each density (points,), or (1,) if it is constant; each test and trial (points, nodes).
    """
    parts = []
    for density, factors in zip(densities, tables):
        if _is_tabled(factors, pairs):
            # The same in every cell, so the products are taken once, on the host.
            products = _products(factors, pairs, density)
            parts.append(products[:, 0] * density[0] if len(density) == 1 else matmul(products, density))
        else:
            parts.append(total(matmul(as_real(test).T * density, as_real(trial)) for test, trial in factors)[pairs])
    return total(parts)


def pair_integrals(integrands: list[Integrand], pairs: Pairs) -> Array:
    """`cell_integrals` in every cell, (pairs, cells)."""
    densities, tables = map(list, zip(*integrands))
    if in_numpy():
        return total(_all_cells(*integrand, pairs) for integrand in integrands)
    if len(integrands) > FEW_INTEGRANDS and _is_tabled(tables[0], pairs):
        return _as_one_product(integrands, pairs)
    if tables[0][0][0].ndim == 3:
        return jax.vmap(lambda cell, own: cell_integrals(cell, own, pairs), -1, -1)(densities, tables)
    return jax.vmap(lambda cell: cell_integrals(cell, tables, pairs), -1, -1)(densities)


def _is_tabled(tables: list[tuple[Any, Any]], pairs: Pairs) -> bool:
    test = tables[0][0]
    return isinstance(test, np.ndarray) and test.ndim == 2 and len(test) * len(pairs[0]) <= MAX_TABLE


def _as_one_product(integrands: list[Integrand], pairs: Pairs) -> Array:
    """Apart, each integrand would store a whole result, or have its density worked out again for every pair."""
    products = np.hstack([_products(tables, pairs, density) for density, tables in integrands])
    return matmul(products, unfused(xp.concatenate([density for density, _ in integrands])))


def _all_cells(density: Any, tables: list[tuple[Any, Any]], pairs: Pairs) -> Any:
    """One integrand in NumPy, which has no `vmap`."""
    if _is_tabled(tables, pairs):
        return _products(tables, pairs, density) @ density
    by_cell = [[table.T if table.ndim == 3 else table.T[None] for table in pair] for pair in tables]
    return total((test * density.T[:, None]) @ trial.mT for test, trial in by_cell)[:, *pairs].T


def _products(tables: list[tuple[Any, Any]], pairs: Pairs, density: Array) -> np.ndarray:
    """(pairs, the density's points). They are summed before they are rounded, so that an integral of zero stays so."""
    products = total(test[:, pairs[0]] * trial[:, pairs[1]] for test, trial in tables).T
    return (products.sum(1, keepdims=True) if len(density) == 1 else products).astype(density.dtype)


def stiffness(element: Element, points: QuadraturePoints, geometry: Geometry, p: Array, pairs: Pairs) -> Array:
    """The integrals of ∇φᵢ · p ∇φⱼ, (pairs, cells), for p (points, cells) or (dim, dim, points, cells)."""
    weights, inverse = points.rule()[1], geometry.inverse
    slopes = [table.repeat(len(weights) // len(table), axis=0) for table in points.basis_gradients(element)]
    tests = [(table.T * weights).T for table in slopes]
    scaled = p * geometry.measure
    if element.affine and len(inverse[0][0]) == 1 and scaled.shape[-2] > 1:
        # Only p and the radius vary over the cell, so the average of their product will do.
        scaled = contract(weights[None] / weights.sum(), scaled)
    axes = range(len(inverse))
    if points.cell.simplex and len(axes) > 1 and geometry.measure.dtype == np.float32:
        return pair_integrals(_along_edges(tests, slopes, inverse, scaled), pairs)
    both = list(itertools.product(axes, axes))
    integrands = []
    for a, b in both:
        if p.ndim == 4:
            density = total(scaled[d, e] * inverse[a][d] * inverse[b][e] for d, e in both)
            integrands.append(Integrand(density, [(tests[a], slopes[b])]))
        elif a <= b:
            density = total(scaled * inverse[a][d] * inverse[b][d] for d in axes)
            integrands.append(Integrand(density, [(tests[i], slopes[j]) for i, j in sorted({(a, b), (b, a)})]))
    return pair_integrals(integrands, pairs)


def _along_edges(tests: list[Any], slopes: list[Any], inverse: Entries, p: Array) -> list[Integrand]:
    """A simplex's stiffness, with a term for the derivatives along each of its edges.

    In a thin cell, the metric gives weak couplings as differences of strong ones, and no verdict can see that loss.
    """
    axes = range(len(inverse))
    # Fused, this difference would be rounded anew in each coupling, and their errors would no longer cancel.
    gradients = [unfused(xp.stack([-total(row[d] for row in inverse) for d in axes])), *inverse]
    tests, slopes = ([0 * tables[0], *tables] for tables in (tests, slopes))

    def coupling(m: int, n: int, p: Array) -> Array:
        if p.ndim == 2:
            return p * total(gradients[m][d] * gradients[n][d] for d in axes)
        return total(gradients[m][d] * p[d, e] * gradients[n][e] for d in axes for e in axes)

    integrands, symmetric = [], p if p.ndim == 2 else (p + p.swapaxes(0, 1)) / 2
    for m, n in itertools.combinations(range(len(gradients)), 2):
        density, tables = -coupling(m, n, symmetric), [(tests[n] - tests[m], slopes[n] - slopes[m])]
        # A constant part has the exact zeros of its table.
        parts = [density] if len(density) == 1 else [density[:1], density - density[:1]]
        integrands += [Integrand(part, tables) for part in parts]
        if p.ndim == 4 and m > 0:
            skew = coupling(m, n, (p - p.swapaxes(0, 1)) / 2)
            integrands.append(Integrand(skew, [(tests[m], slopes[n]), (-tests[n], slopes[m])]))
    return integrands


def mass(element: Element, points: QuadraturePoints, geometry: Geometry, q: Array, pairs: Pairs) -> Array:
    """The integrals of q φᵢ φⱼ, (pairs, cells)."""
    basis = points.basis(element)
    return pair_integrals([Integrand(q * geometry.weights(points), [(basis, basis)])], pairs)


def load(element: Element, points: QuadraturePoints, geometry: Geometry, f: Array) -> Array:
    """The integrals of f φᵢ, (..., nodes, cells), for f (..., points, cells)."""
    table = points.basis(element).swapaxes(0, 1)
    if table.ndim == 2 and f.shape[-2] == len(geometry.measure) == 1:
        return contract(table @ points.rule()[1][:, None], f * geometry.measure)
    return contract(table, f * geometry.weights(points))


def divergence_load(element: Element, points: QuadraturePoints, geometry: Geometry, flux: Array) -> Array:
    """The integrals of F · ∇φᵢ, (..., nodes, cells), for F (..., dim, points, cells)."""
    if element.size == 1:
        return xp.zeros_like(flux[..., 0, :1, :])
    weighted, axes = flux * geometry.weights(points), range(len(geometry.inverse))
    if element.affine and len(geometry.inverse[0][0]) == 1:
        weighted = contract(np.ones((1, weighted.shape[-2])), weighted)
    local: Any = 0
    for a, table in zip(axes, points.basis_gradients(element)):
        along = total(weighted[..., d, :, :] * geometry.inverse[a][d] for d in axes)
        local = local + contract(table.repeat(along.shape[-2] // len(table), axis=0)[:, 1:].swapaxes(0, 1), along)
    # The first node takes minus the sum of the others, so that the cell conserves exactly.
    return xp.concatenate([-xp.sum(local, axis=-2, keepdims=True), local], axis=-2)


def tested(V: Space, points: QuadraturePoints, geometry: Geometry, source: Array | None, flux: Array | None) -> Array:
    """The integrals of s·φᵢ + F:∇φᵢ on any space, (width, nodes, cells). One of the two may be None."""
    if V.element.nodal:
        parts = (load, source), (divergence_load, flux)
        return total(kernel(V.element, points, geometry, part) for kernel, part in parts if part is not None)
    back, weights, axes = cell_map(V, points).transposed(), geometry.weights(points), range(V.dim)
    source, flux = jax.tree.map(lambda part: weights * (part if V.element.shape else part[:, None]), (source, flux))
    values, pulled = [] if source is None else [back.push(source)], []
    if flux is not None:
        along = [total(flux[:, :, d] * geometry.inverse[a][d] for d in axes) for a in axes]
        values += [times(bend, part) for bend, part in zip(back.bends, along)]
        pulled = list(zip(points.basis_gradients(V.element), map(back.push, along)))
    pulled += [(points.basis(V.element), total(values))] if values else []
    local = total(
        contract(table.swapaxes(0, 1), unfused(part).reshape(len(part), len(table), -1)) for table, part in pulled
    )
    return turned(V, points.cells, local)
