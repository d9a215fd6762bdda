"""The result of `least_squares`."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxfem.base.promotion import standard_promotion
from jaxfem.base.pytree import Added, pytree, static
from jaxfem.base.tracing import is_traced
from jaxfem.inverse.gaussian import Gaussian, describe_all
from jaxfem.inverse.mcmc import Chains, sample_posterior
from jaxfem.inverse.posterior import Posterior

BAD_FIT = "the model or the noise is wrong, or this is only a local minimum, so do not trust the deviations"


@pytree
class Estimate(Gaussian):
    """The result of `least_squares`. It prints as a summary.

    Attributes:
        params: the best point that was reached.
        std: the posterior's deviations, shaped as the parameters. Infinite for one that nothing determines.
        predicted: the model at `params`.
        chi_square: the sum of the squared residuals, each over its `std` if that was given. Outliers are left out.
        noise: the data's deviation as the residuals give it, or 1 if `std` was given.
        history: the lowest objective at the start and after each step. Under a transformation it has max_steps + 1
            entries, and repeats the last.
        identifiable: whether the data and the priors determine every parameter.
        at_bound: shaped as the parameters; true for those that ended on a bound.
        interrupted: whether Ctrl-C ended the search.
        outliers: with a robust loss, shaped as the data; true for those too far off for Gaussian noise. Else None.
    """

    params: Any
    std: Any
    predicted: Any
    chi_square: Array
    noise: Array
    converged: Array
    steps: Array
    history: Array
    identifiable: Array
    at_bound: Any
    # In the flat vector of a search that has come to rest, the parameters with no gradient.
    unfelt: Array
    posterior: Posterior
    known_noise: bool = static()
    interrupted: bool = static(default=False)
    # The number of data that were known to be left out.
    left_out: int = static(default=0)
    outliers: Any = None
    # The logarithm of the likelihood at `params`, and the number of data that count.
    likelihood: Added | None = None

    @property
    @standard_promotion
    def log_evidence(self) -> Array:
        """The log-probability of the data, by Laplace's method. The better prior or noise has the larger one.

        A parameter with no prior counts as having a flat one of density 1, in its own unit.

        Example:
            >>> found = fem.least_squares(lambda a: a, 0.0, 1.0, std=0.6, prior=fem.normal(0.0, 0.8))
            >>> print(f"{jnp.exp(found.log_evidence):.5f}")  # The standard normal density at 1.
            0.24197
        """
        if self.likelihood is None:
            raise ValueError("this estimate was stored without its likelihood. Call least_squares from its params.")
        return self.likelihood.value[0] + self._log_volume("log_evidence", with_penalty=True)

    @standard_promotion
    def mcmc(self, key: Array, n: int, *, chains: int = 4, warmup: int = 100, progress: bool = False) -> Chains:
        """n draws from the true posterior, within the bounds. It needs the `sampling` extra.

        A step on which a solve fails is rejected. Ctrl-C returns the draws so far, with a warning.

        Args:
            chains: so many run as one batch, and share the n draws.
            warmup: the draws of each chain that only tune the sampler, and are dropped.
            progress: show a bar.
        """
        if (misfit := vars(self).get("misfit")) is None:
            raise ValueError(
                "mcmc needs the model, which an estimate loses when it is stored or comes out of jit, vmap or batch. "
                "Call mcmc inside the transformation, or call least_squares again from these params."
            )
        return sample_posterior(misfit, self.posterior, self.noise, key, n, chains, warmup, progress)

    def __getstate__(self) -> dict[str, Any]:
        """The traced model is no field. It cannot be stored, and `vmap` would copy its mesh for each member."""
        return {name: value for name, value in vars(self).items() if name != "misfit"}

    def __repr__(self) -> str:
        if is_traced(self) or np.shape(self.chi_square) or not hasattr(self.chi_square, "dtype"):
            return f"Estimate({self._joint.size} parameters, converged={self.converged})"
        given = sum(leaf.size * (1 + np.iscomplexobj(leaf)) for leaf in jax.tree.leaves(self.predicted))
        counted = np.nan if self.likelihood is None else float(self.likelihood.value[1])
        count, size = given - self.left_out if np.isnan(counted) else int(counted), self._joint.size
        ending = (
            "converged in" if self.converged else "interrupted after" if self.interrupted else "NOT converged after"
        )
        lines = [f"Least squares: {ending} {self.steps} step{'s' * (int(self.steps) != 1)}, on {count:,} data."]
        lines += [f"A mask left out {given - count:,} more."] * (given > count)
        if outliers := count_outliers(self):
            lines.append(f"Of those, {outliers:,} {'is an outlier' if outliers == 1 else 'are outliers'}.")
        if not self.known_noise:
            lines.append(f"The noise, estimated from the residuals, is {self.noise:.4g}.")
        else:
            freedom = count - outliers - (0 if self._joint.with_prior else size)
            spare = "" if self._joint.with_prior else f" on {max(freedom, 0):,} degrees of freedom"
            lines.append(f"Chi-square{' without outliers' * bool(outliers)} is {self.chi_square:.5g}{spare}.")
            if fits_badly(float(self.chi_square), freedom):
                lines.append(f"That is far too large: {BAD_FIT}.")
        return "\n".join(lines + describe_all(self.params, self.std, self.at_bound))


def count_outliers(estimate: Estimate) -> int:
    return sum(int(np.sum(flags)) for flags in jax.tree.leaves(estimate.outliers))


def fits_badly(chi_square: float, freedom: int) -> bool:
    """Whether the stated noise gives so large a chi-square less than about once in a million fits."""
    freedom = max(freedom, 0)
    return chi_square > freedom + 6 * (2 * freedom) ** 0.5 + 10
