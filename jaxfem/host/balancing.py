"""Scaling the components against each other, so that the units of fields and equations do not sway the pivots.

Scaling rows and columns alike cannot do that: if one field drives another, their coupling may have any size.
"""

import numpy as np

from jaxfem.host.cache import Factor
from jaxfem.linear.scales import stiffnesses
from jaxfem.sparsity.layout import AnyMatrix

# Beside the diagonal, couplings this weak never become pivots.
WEAK = 2.0**-10
# Factors are powers of this, which is exact, and leaves a system in ordinary units alone.
RADIX = 16.0
MAX_SWEEPS = 20


def balancing_factors(matrix: AnyMatrix) -> np.ndarray | None:
    """The t for which the couplings A_ij t_j / t_i are about as strong as their mirror images (Osborne, 1960).

    None if they are so already.
    """
    if matrix.components == 1 or matrix.symmetric:
        return None
    sizes = matrix.block_sizes()
    own, factors = np.asarray(stiffnesses(sizes)), np.ones(len(sizes))
    roots = np.sqrt(np.where(own > 0, own, np.inf))
    couplings = sizes / roots / roots[:, None] * (1 - np.eye(len(sizes)))
    for _ in range(MAX_SWEEPS):
        before = factors.copy()
        for k in range(len(sizes)):
            row, column = couplings[k] @ factors / factors[k], couplings[:, k] @ (factors[k] / factors)
            if max(row, column) > 1:
                factors[k] *= RADIX ** np.trunc(np.log((row + WEAK) / (column + WEAK)) / np.log(RADIX**2))
        if (factors == before).all():
            break
    return factors if (factors != 1).any() else None


def unbalanced(factor: Factor, factors: np.ndarray | None) -> Factor:
    """From the factor of the balanced matrix, that of the given one. There is a factor for each unknown."""
    if (inner := factor.solve) is None or factors is None:
        return factor
    scale = factors[:, None]

    def solve(loads: np.ndarray, transposed: bool) -> np.ndarray:
        return inner(loads * scale, True) / scale if transposed else inner(loads / scale, False) * scale

    return factor._replace(solve=solve)
