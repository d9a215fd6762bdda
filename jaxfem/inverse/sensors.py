"""Choosing the sensors that give most information, from one Jacobian. The search is NumPy's, in float64.

In coordinates where the priors are white, a set's information is log det(I + Σ BᵀB) / 2, over its sensors' blocks B.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxfem.base.checks import require_count
from jaxfem.base.drivers import driver
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.tracing import under_transformation
from jaxfem.base.warn import warn
from jaxfem.fitting.objective import Params
from jaxfem.inverse.curvature import column_norms, least_singular_value
from jaxfem.inverse.expected import Sensitivity, sensitivity
from jaxfem.inverse.misfit import Misfit
from jaxfem.inverse.priors import Prior

# Every set is tried if that takes at most about so many operations. So many entries are factored at a time.
MAX_WORK, CHUNK_ENTRIES = 2e9, 2**22
# A small factorisation takes as long as this many operations.
OVERHEAD = 5000
# An exchange must gain more than this, so that rounding cannot make the search go round.
LEAST_GAIN = 1e-6


@standard_promotion
def choose_sensors(
    model: Callable[[Params], Any], params: Params, std: Any, k: int, *, prior: Prior | Mapping[Any, Any] | None = None
) -> Array:
    """The k rows of the model's first axis that give most information about the parameters, in increasing order.

    The model predicts what every candidate would read, with a row for each. A row may be a whole record in time. If
    there are too many sets to try, the result is one that no exchange of a single sensor improves. The other arguments
    are those of `expected_posterior`.

    The information is half the logarithm of the determinant of the priors' covariance over the posterior's, which is
    D-optimal design. All sets are tried if that takes no more than about a second. A candidate with an infinite `std`
    is ruled out. It makes a discrete choice, so it cannot stand under a transformation.

    Example:
        >>> line = lambda k: k[0] + k[1] * jnp.linspace(0, 1, 11)
        >>> fem.choose_sensors(line, jnp.ones(2), std=0.1, k=2).tolist()
        [0, 10]
    """
    if under_transformation():
        raise TypeError(
            "choose_sensors makes a discrete choice, so it cannot run under jit, vmap or grad. Call it outside; to "
            "move sensors downhill, differentiate expected_posterior."
        )
    k = require_count(k, "k")
    misfit, found = sensitivity(model, params, std, prior, once=True)
    owners, count = _owners(misfit)
    if k > len(usable := np.unique(owners)):
        raise ValueError(
            f"k is {k}, but only {len(usable)} of the {count} rows of the model's result can be measured. The "
            "candidates must lie along its first axis: transpose a result of shape (times, sensors)."
        )
    with driver(numpy=True):
        rows, flat = _white_rows(*jax.tree.map(np.asarray, (misfit.joint, found)))
    blocks = _blocks([rows[owners == sensor] for sensor in usable])
    height, width = k * blocks.shape[1], blocks.shape[2]
    work = math.comb(len(blocks), k) * ((height + width) * min(height, width) ** 2 + OVERHEAD)
    chosen = _best_of_all(blocks, k) if work <= MAX_WORK else _by_exchanges(blocks, k)
    if flat and not _determines(blocks[chosen].reshape(height, width), flat):
        warn(
            f"these {k} sensors do not determine every parameter. Choose more of them, or give the parameters priors. "
            "expected_posterior says which are left free."
        )
    return jax.device_put(np.sort(usable[chosen]).astype(np.int32))


def _owners(misfit: Misfit) -> tuple[np.ndarray, int]:
    """The sensor of each datum, and the number of sensors."""
    shapes = [shape[: len(shape) - paired] for shape, paired in zip(misfit.outputs.shapes, misfit.paired)]
    if len({shape[:1] for shape in shapes}) > 1 or not shapes[0]:
        raise ValueError(
            f"the model's result needs a first axis with a row for each sensor, but it has the shapes {shapes}."
        )
    count = shapes[0][0]
    owners = np.concatenate([np.arange(count).repeat(size // count) for size in misfit.outputs.sizes])
    return owners if misfit.kept is None else owners[misfit.kept], count


def _white_rows(joint: Any, found: Sensitivity) -> tuple[np.ndarray, int]:
    """A row for each datum, and the number of its first columns that have no prior.

    Those get one that is as wide as the Jacobian's precision allows. So a set that determines more of them comes first.
    """
    joint, few, (rows, rest), basis = joint.gaussian(found.x), joint.few, found.jacobian, found.basis
    columns = np.asarray(found.jacobian.whole[:, :few] if basis is None else basis.T @ rows[:, :few] + rest, float)
    with_prior = joint.has_prior()[:few]
    flat: Any = columns[:, ~with_prior & ~found.inert]
    parts = [
        np.pad(flat / column_norms(flat).clip(1e-150) / least_singular_value(), ((0, 0), (0, int(found.inert.sum())))),
        np.linalg.solve(joint.dense_whitening()[:, with_prior].T, columns[:, with_prior].T).T,
    ]
    if joint.fields:
        white = _triangle(joint.colour_transposed(rows[:, few:]).T.astype(float)).T
        parts.append(white if basis is None else basis.T @ white)
    return np.hstack(parts), parts[0].shape[1]


def _triangle(matrix: np.ndarray) -> Any:
    return np.linalg.qr(matrix, mode="r")


def _blocks(groups: list[np.ndarray]) -> np.ndarray:
    """(sensors, rows, columns), with no more rows than a sensor's readings have independent ones."""
    roots = list(map(_triangle, groups))
    height = max(map(len, roots))
    return np.array([np.pad(root, ((0, height - len(root)), (0, 0))) for root in roots])


def _information(blocks: np.ndarray) -> np.ndarray:
    """Of each block. QR keeps the identity beside entries whose squares would swamp it."""
    tall = blocks if blocks.shape[1] > blocks.shape[2] else blocks.mT
    identity = np.broadcast_to(np.eye(size := tall.shape[2]), (len(tall), size, size))
    return np.log(np.abs(_triangle(np.hstack([tall, identity])).diagonal(0, 1, 2))).sum(1)


def _best_of_all(blocks: np.ndarray, k: int) -> list[int]:
    sets = np.array(list(itertools.combinations(range(len(blocks)), k)))
    chunks = np.array_split(sets, min(len(sets), 1 + sets.size * blocks[0].size // CHUNK_ENTRIES))
    scores = [_information(blocks[chunk].reshape(len(chunk), -1, blocks.shape[2])) for chunk in chunks]
    return sets[np.concatenate(scores).argmax()].tolist()


def _gains(blocks: np.ndarray, chosen: list[int]) -> np.ndarray:
    """What each other sensor would add to the chosen ones."""
    _, values, vectors = np.linalg.svd(blocks[chosen].reshape(-1, blocks.shape[2]), full_matrices=False)
    rows = blocks.reshape(-1, blocks.shape[2])
    along = rows @ vectors.T
    left = rows - along @ vectors + along / np.hypot(1, values) @ vectors
    return np.where(np.isin(np.arange(len(blocks)), chosen), -np.inf, _information(left.reshape(blocks.shape)))


def _by_exchanges(blocks: np.ndarray, k: int) -> list[int]:
    """The best sensor is added k times. Then each gives way to a better one, until none does (Fedorov, 1972)."""
    chosen: list[int] = []
    for _ in range(k):
        chosen.append(int(_gains(blocks, chosen).argmax()))
    unchanged = 0
    while unchanged < k:
        oldest, *others = chosen
        gains = _gains(blocks, others)
        better = gains.max() > gains[oldest] + LEAST_GAIN
        chosen, unchanged = [*others, int(gains.argmax()) if better else oldest], 1 if better else unchanged + 1
    return chosen


def _determines(rows: np.ndarray, flat: int) -> bool:
    return len(rows) >= flat and bool(np.linalg.svd(rows[:, :flat], compute_uv=False).min() > 1)
