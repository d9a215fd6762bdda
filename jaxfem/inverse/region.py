"""The trust region of separate parameters, in which equal shares of their own sizes are equally far.

Weighed by its influence alone, a parameter that has little would run off to a plateau, where it has none.
"""

from jax import Array

from jaxfem.base.drivers import xp
from jaxfem.inverse.step import Step

# A parameter weighs at most this many times its influence, so that a small one can still grow.
MAX_WEIGHT = 1000
# Near zero, a parameter's size is taken for this share of its start.
LEAST_SIZE = 0.01
# The first step has no bound, and stands only if the model follows its tangent to within this share.
LINEAR = 0.1
# After a step has failed, the next changes the parameters by at most about this share.
CAUTIOUS = 0.5


def magnitudes(x: Array, start: Array) -> Array:
    return xp.maximum(xp.abs(x), LEAST_SIZE * xp.abs(start))


def relative_units(influence: Array, sizes: Array) -> Array:
    """The weights of the parameters. One at zero has no size, and weighs its influence."""
    return xp.clip(xp.where(sizes > 0, (influence * sizes).max() / sizes, 0), influence, MAX_WEIGHT * influence)


def is_leap(change: Array, expected: Array) -> Array:
    """Whether a step has gone where the Jacobian tells nothing, even if it has landed lower."""
    return xp.linalg.norm(change - expected) > LINEAR * xp.linalg.norm(expected)


def grown_radius(radius: Array, tried: Step, fall: Array) -> Array:
    """In a curved valley, the share of the promise that is missed grows about as the cube of the stride."""
    growth = xp.clip(0.4 * tried.promise / xp.maximum(tried.promise - fall, 0), 1 / 8, 27) ** (1 / 3)
    return xp.where(growth < 1, growth * tried.stride, xp.maximum(radius, growth * tried.stride))


def shrunk_radius(shortened: Array, units: Array, sizes: Array) -> Array:
    own = CAUTIOUS * xp.linalg.norm(units * sizes)
    return xp.where(own > 0, xp.minimum(shortened, own), shortened)
