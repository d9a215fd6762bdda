"""Piola's maps, which keep the normal or the tangential part of a vector between the reference cell and a real one.

Vectors are (..., dim, points, cells), and matrices (..., dim, dim, points, cells).
"""

from typing import NamedTuple

from jax import Array

from jaxfem.base.arrays import total, unfused
from jaxfem.base.drivers import xp
from jaxfem.reference.jacobians import Entries, adjugate, determinant


class Piola(NamedTuple):
    """u = matrix û. `bends` are the matrix's derivatives along the reference axes, of which an affine cell has none."""

    matrix: Array
    bends: list[Array]

    def push(self, values: Array) -> Array:
        return times(self.matrix, values)

    def push_slopes(self, values: Array, slopes: list[Array]) -> list[Array]:
        """Derivatives along the reference axes."""
        pushed = [self.push(slope) for slope in slopes]
        return [own + times(bend, values) for own, bend in zip(pushed, self.bends)] if self.bends else pushed

    def pull(self, values: Array) -> Array:
        return times(_inverse([list(row) for row in self.matrix]), values)

    def transposed(self) -> "Piola":
        return Piola(self.matrix.swapaxes(0, 1), [bend.swapaxes(0, 1) for bend in self.bends])


def piola_map(mapping: str, jacobian: Entries, bends: Array | None) -> Piola:
    """From the Jacobian and its derivatives along each axis. Its determinant keeps its sign, for a mirrored cell.

    The matrices are stored, since XLA would compile all that makes them into each kernel that reads one.
    """
    size = determinant(jacobian)
    if mapping == "identity":
        return Piola(xp.ones((1, 1, 1, 1), size.dtype), [])
    inverse, covariant = unfused(_inverse(jacobian)), mapping == "covariantPiola"
    matrix = inverse.swapaxes(0, 1) if covariant else unfused(_stacked(jacobian) / size)
    if bends is None:
        return Piola(matrix, [])
    rates = unfused(_product(inverse, bends))
    if covariant:
        return Piola(matrix, list(unfused(-_product(rates, inverse).swapaxes(1, 2))))
    growths = total(rates[:, a, a] for a in range(len(matrix)))[:, None, None]
    return Piola(matrix, list(unfused(bends / size - matrix * growths)))


def times(matrix: Array, values: Array) -> Array:
    return total(matrix[:, b] * values[..., b : b + 1, :, :] for b in range(len(matrix)))


def _product(left: Array, right: Array) -> Array:
    return total(left[..., k : k + 1, :, :] * right[..., k : k + 1, :, :, :] for k in range(left.shape[-3]))


def _inverse(matrix: Entries) -> Array:
    return _stacked(adjugate(matrix)) / determinant(matrix) if len(matrix) > 1 else 1 / _stacked(matrix)


def _stacked(matrix: Entries) -> Array:
    return xp.stack([xp.stack(row) for row in matrix])
