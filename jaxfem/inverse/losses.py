"""Losses that resist outliers, by reweighted least squares.

Each is `scale ρ(residual / scale)`. With a known noise the scale is one. Otherwise Huber's loss takes the scale at
which it is least, with a term that makes that the deviation of Gaussian noise (his "proposal 2", 1964).
"""

import math
from typing import Any

import numpy as np
from jax import Array

from jaxfem.base.checks import require_choice
from jaxfem.base.drivers import stop_gradient, xp
from jaxfem.base.pytree import pytree, replace, static
from jaxfem.base.tracing import epsilon, real

LOSSES = "squares", "huber", "cauchy"
# With these widths, each keeps 95% of the efficiency of least squares under Gaussian noise.
HUBER, CAUCHY = 1.345, 2.385
# The mean of min(z², HUBER²) for a standard normal z.
CLIPPED_VARIANCE = 0.7101645482690486
# Gaussian noise makes an outlier in this share of all data sets.
FALSE_ALARMS = 0.01
LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


@pytree
class Robust:
    """Cauchy's loss has false minima, so its search begins where Huber's ends. One program serves both.

    Attributes:
        redescends: whether it is Cauchy's now. That keeps the `scale` that Huber's found.
        spare: the degrees of freedom from which the scale is estimated, or None.
    """

    redescends: Any
    scale: Any
    spare: Any
    name: str = static()

    def scale_of(self, residual: Array, weighted: Array) -> Array:
        if self.spare is None:
            return self.scale
        # Each count of residuals within the width gives an upper bound, and the right count gives the scale itself.
        sizes = xp.sort(xp.minimum(xp.abs(residual), xp.finfo(real()).max ** 0.4))
        room = self.spare * CLIPPED_VARIANCE - HUBER**2 * xp.arange(len(sizes) - 1, -1, -1, dtype=real())
        variance = xp.where(room > 0, xp.cumsum(sizes**2) / xp.where(room > 0, room, 1), xp.inf).min()
        least = stop_gradient(epsilon() ** 2 * (weighted**2).mean() + xp.finfo(real()).tiny)
        return xp.where(self.redescends, self.scale, xp.sqrt(xp.maximum(variance, least)))

    def after_huber(self, residual: Array, weighted: Array) -> "Robust":
        return replace(self, redescends=np.True_, scale=self.scale_of(residual, weighted))

    def terms(self, residual: Array, scale: Array) -> Array:
        within = xp.clip(residual, -HUBER * scale, HUBER * scale)
        huber = within / scale * (residual - within / 2)
        return xp.where(self.redescends, scale * CAUCHY**2 * xp.log(_stretch(residual / scale)), huber)

    def total(self, residual: Array, scale: Array) -> Array:
        return self.terms(residual, scale).sum() + self._for_scale(scale)

    def roots(self, residual: Array, scale: Array) -> Array:
        """The roots of the weights with which a sum of squares has this loss's gradient."""
        huber = xp.sqrt(HUBER / xp.maximum(xp.abs(residual), HUBER * scale))
        return xp.where(self.redescends, 1 / (xp.sqrt(scale) * _stretch(residual / scale)), huber)

    def fall(self, before: Array, after: Array, data: Array) -> Array:
        """From one prediction to another. A wild reading would leave only rounding in the difference of the totals."""
        old, new = before - data, after - data
        first, second = self.scale_of(old, before), self.scale_of(new, after)
        beyond = (old * xp.sign(new) > HUBER * first) & (xp.abs(new) > HUBER * second) & ~self.redescends
        linear = HUBER * xp.sign(new) * (before - after) - HUBER**2 * (first - second) / 2
        falls = xp.where(beyond, linear, self.terms(old, first) - self.terms(new, second))
        return falls.sum() + self._for_scale(first) - self._for_scale(second)

    def log_normaliser(self) -> float:
        """The logarithm of the integral of exp(-ρ)."""
        if self.name == "huber":
            return math.log((2 * math.pi) ** 0.5 * math.erf(HUBER / 2**0.5) + 2 * math.exp(-(HUBER**2) / 2) / HUBER)
        return math.log(CAUCHY * math.pi**0.5) + math.lgamma((CAUCHY**2 - 1) / 2) - math.lgamma(CAUCHY**2 / 2)

    def _for_scale(self, scale: Array) -> Any:
        return 0 if self.spare is None else scale * self.spare * CLIPPED_VARIANCE / 2


def _stretch(size: Array) -> Array:
    """sqrt(1 + (size / CAUCHY)²), which neither overflows nor lacks a derivative."""
    unit = stop_gradient(xp.maximum(xp.abs(size) / CAUCHY, 1))
    return unit * xp.sqrt(unit**-2 + (size / CAUCHY / unit) ** 2)


def state_loss(name: str, spare: Any) -> Robust | None:
    """None for a sum of squares. `spare` is None if the noise is known."""
    if require_choice(name, LOSSES, "loss") == "squares":
        return None
    return Robust(np.False_, np.ones((), real()), spare, name)


def outlier_limit(count: int) -> float:
    """So many deviations make a residual an outlier among so many data."""
    from statistics import NormalDist

    return -NormalDist().inv_cdf(FALSE_ALARMS / 2 / count)
