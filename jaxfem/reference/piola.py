"""Piola's maps, which keep the normal or the tangential part of a vector between the reference cell and a real one.

Arrays are (..., dim, points, cells), and a Jacobian's entries are (points, cells).
"""

from typing import NamedTuple

from jax import Array

from jaxfem.base.arrays import total
from jaxfem.base.drivers import xp
from jaxfem.reference.jacobians import Entries, adjugate, determinant


class Piola(NamedTuple):
    """u = matrix û. `bends` are the matrix's derivatives along the reference axes, of which an affine cell has none."""

    matrix: Entries
    bends: list[Entries]

    def push(self, values: Array) -> Array:
        return _times(self.matrix, values)

    def push_slopes(self, values: Array, slopes: list[Array]) -> list[Array]:
        """Derivatives along the reference axes."""
        pushed = [self.push(slope) for slope in slopes]
        return [own + _times(bend, values) for own, bend in zip(pushed, self.bends)] if self.bends else pushed

    def pull(self, values: Array) -> Array:
        return _times(adjugate(self.matrix), values) / determinant(self.matrix)

    def transposed(self) -> "Piola":
        return Piola(list(zip(*self.matrix)), [list(zip(*bend)) for bend in self.bends])


def piola_map(mapping: str, jacobian: Entries, bends: list[Entries]) -> Piola:
    """From the Jacobian and its own derivatives. Its determinant keeps its sign, so a mirrored cell agrees too."""
    if mapping == "identity":
        return Piola([[1.0]], [])
    size, axes = determinant(jacobian), range(len(jacobian))
    inverse = [[entry / size for entry in row] for row in adjugate(jacobian)]
    rates = [[[total(inverse[a][d] * bend[d][b] for d in axes) for b in axes] for a in axes] for bend in bends]
    if mapping == "covariantPiola":
        changes = [[[-total(rate[b][e] * inverse[e][i] for e in axes) for b in axes] for i in axes] for rate in rates]
        return Piola(list(zip(*inverse)), list(changes))
    growths = [total(rate[a][a] for a in axes) for rate in rates]
    changes = [
        [[(bend[i][b] - jacobian[i][b] * g) / size for b in axes] for i in axes] for bend, g in zip(bends, growths)
    ]
    return Piola([[entry / size for entry in row] for row in jacobian], list(changes))


def _times(matrix: Entries, values: Array) -> Array:
    return xp.stack([total(entry * values[..., b, :, :] for b, entry in enumerate(row)) for row in matrix], axis=-3)
