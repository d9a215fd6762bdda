"""Quadrature rules on the reference cells and on their facets."""

import itertools

import basix
import numpy as np
from numpy.polynomial import chebyshev, legendre

from jaxfem.base.checks import require_count
from jaxfem.base.limits import MAX_RULE_POINTS
from jaxfem.base.pytree import pytree, static
from jaxfem.reference.cells import LINE, Cell, facet_cell, spanning_edges


@pytree
class Quadrature:
    """A family of rules, and the degree of the polynomials that it must integrate exactly."""

    family: str = static()
    degree: int = static()

    @property
    def count(self) -> int:
        """Points along one direction."""
        return {"gauss": self.degree // 2 + 1, "lobatto": self.degree // 2 + 2}.get(self.family, self.degree + 1)

    def __repr__(self) -> str:
        return f"{self.family}({self.count})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Quadrature) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self.family, self.degree))


def gauss(n: int) -> Quadrature:
    """The Gauss rule with n points a direction, exact to degree 2n - 1.

    On triangles and tetrahedra it is a rule of that degree with positive weights.

    Example:
        >>> V = fem.lagrange(fem.interval(0, 1, 1))
        >>> print(f"{fem.integrate(V, V.points, lambda u, du, x: x**5, quadrature=fem.gauss(3)):.4f}")
        0.1667
    """
    return Quadrature("gauss", 2 * require_count(n, "the number of points", 1, MAX_RULE_POINTS) - 1)


def lobatto(n: int) -> Quadrature:
    """The Gauss-Lobatto rule with n points a direction, ends included, exact to degree 2n - 3.

    On triangles and tetrahedra, n = 2 uses the vertices. A larger n maps the rule of a square or cube onto the cell,
    which lowers its degree by one in 2D and by two in 3D.

    Example:
        >>> V = fem.lagrange(fem.interval(0, 2, 1))
        >>> print(fem.element_matrices(V, p=0.0, q=1.0, quadrature=fem.lobatto(2))[0].round(6) + 0)
        [[1. 0.]
         [0. 1.]]
    """
    return Quadrature("lobatto", 2 * require_count(n, "the number of points", 2, MAX_RULE_POINTS) - 3)


def clenshaw_curtis(n: int) -> Quadrature:
    """The Clenshaw-Curtis rule with n points a direction, ends included, exact to degree n - 1.

    On triangles and tetrahedra it is placed as `lobatto` is.

    Example:
        >>> V = fem.lagrange(fem.interval(0, 1, 4), degree=2)
        >>> print(f"{fem.integrate(V, V.points, lambda u, du, x: x**2, quadrature=fem.clenshaw_curtis(3)):.4f}")
        0.3333
    """
    return Quadrature("clenshaw_curtis", require_count(n, "the number of points", 2, MAX_RULE_POINTS) - 1)


def cell_rule(rule: Quadrature, cell: Cell) -> tuple[np.ndarray, np.ndarray]:
    """Points (n, dim) and weights (n,)."""
    if cell == LINE:
        points, weights = _line_rule(rule)
        return points[:, None], weights
    if cell.name == "tetrahedron" and rule.family == "gauss" and rule.degree in (3, 4, 5):
        # Basix's usual rules have points on the faces, where a coefficient that jumps is the neighbour's.
        points, weights = basix.make_quadrature(basix.CellType.tetrahedron, 5, basix.QuadratureType.xiao_gimbutas)
        return np.array(points), np.array(weights)
    if cell.simplex and rule.family == "gauss":
        # Some of Basix's rules on tetrahedra have a negative weight, which can make a matrix indefinite.
        rules = (basix.make_quadrature(basix.CellType[cell.name], d) for d in itertools.count(rule.degree))
        return next((np.array(points), np.array(weights)) for points, weights in rules if weights.min() > 0)
    if cell.simplex and rule.count == 2:
        return np.array(cell.vertices, float), np.full(cell.dim + 1, 1 / (6 if cell.dim == 2 else 24))
    points, weights = _line_rule(rule)
    index = np.indices((rule.count,) * cell.dim).reshape(cell.dim, -1).T
    points, weights = points[index], weights[index].prod(1)
    return _collapse(points, weights) if cell.simplex else (points, weights)


def facet_rule(rule: Quadrature, cell: Cell, turned: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Points (facets, n, dim) in the cell's coordinates, and weights (n,) on the reference facet.

    If `turned`, each facet stands twice for each of its corners: starting there, and running forwards or backwards.
    """
    points, weights = cell_rule(rule, facet_cell(cell)) if cell.dim > 1 else (np.zeros((1, 0)), np.ones(1))
    facets, count = np.array(cell.facets), len(cell.facets[0])
    if turned:
        orders = [(start + way * np.arange(count)) % count for start in range(count) for way in (1, -1)]
        facets = facets[:, orders].reshape(-1, count)
    corners = np.array(cell.vertices, float)[facets]
    return np.array([facet[0] + points @ spanning_edges(facet) for facet in corners]), weights


def weighted_fit(table: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The map from values at quadrature points to the best weights of some functions (..., points, functions)."""
    return np.linalg.pinv(table * np.sqrt(weights)[:, None]) * np.sqrt(weights)


def _line_rule(rule: Quadrature) -> tuple[np.ndarray, np.ndarray]:
    n = rule.count
    if rule.family == "clenshaw_curtis":
        points = chebyshev.chebpts2(n)
        moments = np.eye(n)[0] * 2
        return (points + 1) / 2, np.linalg.solve(legendre.legvander(points, n - 1).T, moments) / 2
    kind = basix.QuadratureType.gll if rule.family == "lobatto" else basix.QuadratureType.gauss_jacobi
    points, weights = basix.make_quadrature(basix.CellType.interval, rule.degree, kind)
    order = np.argsort(points[:, 0])
    return points[order, 0], weights[order]


def _collapse(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Squeeze a rule on the cube onto the simplex."""
    room = np.cumprod(np.column_stack([np.ones(len(points)), 1 - points[:, :-1]]), axis=1)
    weights = weights * room.prod(1)
    return (points * room)[weights > 0], weights[weights > 0]
