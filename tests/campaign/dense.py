"""A small dense finite element program in NumPy's long double. It shares no code with jaxfem.

It solves -div(p (1 + slope u) grad u) + q u = f on lines, triangles or rectangles, with conditions on two sides.
"""

import itertools

import numpy as np
from scipy import linalg

LONG = np.longdouble
GAUSS = 0.5 + np.sqrt(LONG(3) / 20) * np.array([-1, 0, 1]), np.array([5, 8, 5], LONG) / 18


def shape_functions(points, cells):
    """The values (points, k), gradients (cells, points, k, dim) and weights (cells, points) of a rule."""
    (t, w), corners = GAUSS, points[cells]
    if points.shape[1] == 1:
        values, slopes = [1 - t, t], [0 * t - 1, 0 * t + 1]
        if cells.shape[1] == 3:
            values = [(1 - t) * (1 - 2 * t), 4 * t * (1 - t), t * (2 * t - 1)]
            slopes = [4 * t - 3, 4 - 8 * t, 4 * t - 1]
        lengths = corners[:, -1] - corners[:, 0]
        return np.transpose(values), np.transpose(slopes)[..., None] / lengths[:, None, None], w * lengths
    s, t = (axis.ravel() for axis in np.meshgrid(t, t))
    if cells.shape[1] == 3:
        opposite = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)
        twice_area = opposite[:, 0, 0] * opposite[:, 1, 1] - opposite[:, 0, 1] * opposite[:, 1, 0]
        gradients = opposite[..., ::-1] * [-1, 1] / twice_area[:, None, None]
        values = np.transpose([(1 - s) * (1 - t), s, (1 - s) * t])
        return values, gradients[:, None].repeat(9, 1), np.outer(abs(twice_area), np.outer(w, w).ravel() * (1 - s))
    values = np.transpose([(1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t])
    slopes = np.transpose([[t - 1, 1 - t, t, -t], [s - 1, -s, s, 1 - s]])
    sides = corners[:, 2] - corners[:, 0]
    return values, slopes / sides[:, None, None], np.outer(w, w).ravel() * sides.prod(1)[:, None]


def banded_inverse(matrix):
    """Gauss's elimination with no pivoting, which these definite matrices do not need."""
    matrix, inverse = matrix.copy(), np.eye(len(matrix), dtype=LONG)
    band = np.abs(np.subtract(*np.nonzero(matrix))).max(initial=0) + 1
    for k in range(len(matrix)):
        factors = matrix[k + 1 : k + band, k, None] / matrix[k, k]
        matrix[k + 1 : k + band, k : k + band] -= factors * matrix[k, k : k + band]
        inverse[k + 1 : k + band, : k + 1] -= factors * inverse[k, : k + 1]
    for k in reversed(range(len(matrix))):
        inverse[k] = (inverse[k] - matrix[k, k + 1 : k + band] @ inverse[k + 1 : k + band]) / matrix[k, k]
    return inverse


class Dense:
    """`sides` holds the nodes of the left and right sides, and for each an alpha and a g; alpha None is Dirichlet.

    If `radial`, x is a radius. `joint` has the nodes of two faces, and the conductance between them.
    """

    def __init__(self, points, cells, p, q, f, sides, slope=0, radial=False, joint=None):
        self.points, self.cells, self.slope, self.size = points.astype(LONG), cells, LONG(slope), len(points)
        self.values, self.gradients, self.weights = shape_functions(self.points, cells)
        self.radii, self.joint = self.points[:, 0] if radial else np.ones(self.size, LONG), joint
        self.weights = self.weights * (self.radii[cells] @ self.values.T)
        self.p, self.q, self.f = (np.asarray(part, LONG).reshape(-1, 1) * self.weights for part in (p, q, f))
        self.sides, self.free = sides, np.ones(self.size, bool)
        for nodes, alpha, _ in sides:
            self.free[nodes] = alpha is not None

    def side_mass(self, nodes):
        if len(nodes) == 1:
            return self.radii[nodes, None]
        lengths = np.diff(self.points[nodes, 1]) / 6 * self.radii[nodes[0]]
        return (
            np.diag(lengths, 1) + np.diag(lengths, -1) + 2 * np.diag(np.pad(lengths, (0, 1)) + np.pad(lengths, (1, 0)))
        )

    def fields(self, u):
        local = u[self.cells]
        return local @ self.values.T, np.einsum("cqkd,ck->cqd", self.gradients, local - local[:, :1])

    def summed(self, local):
        total = np.zeros((self.size,) * (local.ndim - 1), LONG)
        np.add.at(total, self.cells if local.ndim == 2 else (self.cells[:, :, None], self.cells[:, None]), local)
        return total

    def inflow(self, u, side):
        nodes, alpha, g = self.sides[side]
        return self.side_mass(nodes) @ (g - alpha * u[nodes])

    def residual(self, u):
        value, gradient = self.fields(u)
        flow = (self.p * (1 + self.slope * value))[..., None] * gradient
        total = self.summed(np.einsum("cqkd,cqd->ck", self.gradients, flow) + (self.q * value - self.f) @ self.values)
        for side, (nodes, alpha, _) in enumerate(self.sides):
            if alpha is not None:
                total[nodes] -= self.inflow(u, side)
        for own, other in itertools.permutations(self.joint[:2]) if self.joint else ():
            total[own] += self.joint[2] * self.side_mass(own) @ (u[own] - u[other])
        return total

    def mass(self, density):
        return self.summed(np.einsum("cq,qi,qj->cij", density, self.values, self.values))

    def tangent(self, u):
        value, gradient = self.fields(u)
        scaled = (self.p * (1 + self.slope * value))[..., None, None] * self.gradients
        local = np.einsum("cqid,cqjd->cij", scaled, self.gradients)
        local += np.einsum("cq,cqid,cqd->ciq", self.p * self.slope, self.gradients, gradient) @ self.values
        total = self.summed(local) + self.mass(self.q)
        for nodes, alpha, _ in self.sides:
            total[np.ix_(nodes, nodes)] += (alpha or 0) * self.side_mass(nodes)
        for rows, columns in itertools.product(self.joint[:2], repeat=2) if self.joint else ():
            total[np.ix_(rows, columns)] += (1 if rows is columns else -1) * self.joint[2] * self.side_mass(rows)
        return total

    def inverse(self, matrix):
        whole, free = np.zeros_like(matrix), np.ix_(self.free, self.free)
        whole[free] = banded_inverse(matrix[free])
        return whole

    def held(self, u):
        u = u.astype(LONG)
        for nodes, alpha, g in self.sides:
            u[nodes] = g if alpha is None else u[nodes]
        return u

    def solve(self, start=None, inverse=None):
        """Newton's method with the first tangent, until it stops gaining."""
        u = self.held(np.zeros(self.size) if start is None else start)
        inverse = self.inverse(self.tangent(u)) if inverse is None else inverse
        for _ in range(200):
            u -= (step := inverse @ self.residual(u))
            if abs(step).max() <= 1e-13 * np.ptp(u) + 1e-17 * abs(u).max():
                return u
        raise ArithmeticError("the reference did not converge")

    def solve_above(self, floor, guess):
        """The nodes that pull on the floor leave it, and those below it join, until there are none of either."""
        free, touching, matrix = self.free, self.free & guess, self.tangent(np.zeros(self.size, LONG))
        for _ in range(200):
            self.free = free & ~touching
            u = self.solve(np.where(touching, floor, 0), self.inverse(matrix))
            wanted = free & np.where(touching, self.residual(u) >= 0, u < floor - 1e-12 * np.ptp(u))
            if (wanted == touching).all():
                return u
            touching = wanted
        raise ArithmeticError("the reference did not converge")

    def fluxes(self):
        """Through the two sides. A last step, which is not added to u, takes u's rounding out of them."""
        inverse = self.inverse(tangent := self.tangent(np.zeros(self.size, LONG)))
        u = self.solve(inverse=inverse)
        step = -inverse @ (residual := self.residual(u))
        return [
            (residual + tangent @ step)[nodes].sum()
            if alpha is None
            else (self.inflow(u, side) - alpha * self.side_mass(nodes) @ step[nodes]).sum()
            for side, (nodes, alpha, _) in enumerate(self.sides)
        ]

    def evolve(self, u, capacity, step, count):
        """Alexander's two-stage method."""
        gamma, history = 1 - np.sqrt(LONG(0.5)), [u.astype(LONG)]
        mass = self.mass(capacity * self.weights) / (gamma * step)
        inverse = self.inverse(self.tangent(history[0]) + mass)

        def stage(base):
            u = self.held(base)
            for _ in range(2):
                u -= inverse @ (self.residual(u) + mass @ (u - base))
            return u

        for _ in range(count):
            history.append(stage(history[-1] + (1 - gamma) / gamma * (stage(history[-1]) - history[-1])))
        return np.array(history)

    def store(self, u, storage, capacity, step, count):
        """The same method for d/dt storage(u), whose slope is near the capacity."""
        gamma, history = 1 - np.sqrt(LONG(0.5)), [u.astype(LONG)]
        inverse = self.inverse(self.tangent(history[0]) + self.mass(capacity * self.weights) / (gamma * step))

        def stage(before, u):
            u = self.held(u)
            for _ in range(30):
                rate = (storage(self.fields(u)[0]) - before) / (gamma * step)
                u -= inverse @ (self.residual(u) + self.summed(rate * self.weights @ self.values))
            return u

        for _ in range(count):
            before = storage(self.fields(history[-1])[0])
            first = stage(before, history[-1])
            history.append(stage(before + (1 - gamma) / gamma * (storage(self.fields(first)[0]) - before), first))
        return np.array(history)

    def eigenvalues(self, count, weight, shift):
        """The Rayleigh quotients of the inverse problem's vectors, which float64 finds well enough."""
        mass, free = self.mass(weight * self.weights), np.ix_(self.free, self.free)
        inverse = self.inverse(self.tangent(np.zeros(self.size, LONG)) + shift * mass)
        root = linalg.cholesky(mass[free].astype(float))
        vectors = linalg.eigh(root @ inverse[free].astype(float) @ root.T)[1][:, : -count - 1 : -1]
        quotients = []
        for v in (inverse[:, self.free] @ (root.T @ vectors)).T:
            value, gradient = self.fields(v)
            energy = (self.p * (gradient**2).sum(-1) + self.q * value**2).sum()
            energy += sum((alpha or 0) * v[nodes] @ self.side_mass(nodes) @ v[nodes] for nodes, alpha, _ in self.sides)
            quotients.append(energy / (v @ mass @ v))
        return np.array(quotients)
