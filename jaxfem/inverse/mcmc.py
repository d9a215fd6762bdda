"""Draws from the true posterior, by BlackJAX's No-U-Turn sampler in the coordinates that whiten the Gaussian one.

There the Gaussian's share of the motion is a rotation, which is taken exactly (Beskos and others, 2011). Only what the
model's nonlinearity adds is integrated, so a finer mesh needs no shorter steps.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfem.base.checks import require_count
from jaxfem.base.drivers import compiled
from jaxfem.base.progress import progress_bar
from jaxfem.base.pytree import pytree, replace
from jaxfem.base.tracing import is_traced, nan_unless, real, select, under_transformation
from jaxfem.base.warn import warn
from jaxfem.inverse.misfit import Misfit
from jaxfem.inverse.posterior import Posterior

ACCEPTANCE, MAX_DOUBLINGS = 0.8, 8
# Three steps of this length pass half a turn, where the sampler stops. Longer ones would gain nothing.
LONGEST_STEP = 1.3
# Each draw shortens the step by up to this share, so that no chain can fall in step with the rotation.
JITTER = 0.2
# Halves of chains that are shorter than this tell nothing of their agreement.
LEAST_DRAWS = 8
AGREEMENT = 1.05
# Where the log-density falls by this much more than the Gaussian's, the chains' shared step could not move one.
STEEP = 100
# So many values at a time have their chains compared.
CHUNK_ENTRIES = 2**20


@pytree
class Chains:
    """The result of `Estimate.mcmc`.

    Attributes:
        samples: shaped as the parameters, after a leading axis of the draws. The chains take turns along it.
        ess: for each value, the number of independent draws that would tell its mean as well.
        r_hat: for each value, the spread of all the chains over that of one. Above 1.05 they disagree.
        rejected: the share of the draws whose path ended at a failed solve or a bound, or lost its accuracy.
        evaluations: how often the model and its gradient were evaluated for the draws, over all chains.
    """

    samples: Any
    ess: Any
    r_hat: Any
    rejected: Array
    evaluations: Array

    def __repr__(self) -> str:
        if is_traced(self) or np.shape(self.rejected) or not hasattr(self.rejected, "dtype"):
            return f"Chains(rejected={self.rejected})"
        ess, r_hat = (np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(of)]) for of in (self.ess, self.r_hat))
        count = len(jax.tree.leaves(self.samples)[0])
        return f"Chains({count:,} draws, ess at least {ess.min():.0f}, r_hat at most {r_hat.max():.3f})"


class Target(NamedTuple):
    """The posterior in white coordinates. `misfit` has the true priors, and `gaussian` their stand-ins."""

    misfit: Misfit
    posterior: Posterior
    gaussian: Any
    shrinkage: Array
    noise: Array

    def at(self, white: Array) -> Array:
        return self.posterior.coloured(self.gaussian, self.shrinkage, white)

    def log_density(self, white: Array) -> Array:
        """Where the model fails it is NaN, which the sampler rejects."""
        misfit, x = self.misfit, self.at(white)
        tied = misfit.joint.tied(x)
        within = tied if misfit.bounds is None else misfit.bounds.clip(tied)
        weighted = misfit.weighted(within)
        if misfit.known_noise or misfit.loss is not None:
            fit = misfit.log_likelihood(weighted, self.noise)
        else:
            # An unknown noise is integrated out, with a flat prior on its logarithm.
            fit = -misfit.count / 2 * jnp.log(misfit.of_data(weighted) / self.noise**2)
        return nan_unless((within == tied).all(), fit - misfit.joint.penalty(x))


class Draw(NamedTuple):
    x: Array
    rejected: Array
    evaluations: Array


def sample_posterior(
    misfit: Misfit, posterior: Posterior, noise: Array, key: Array, n: int, chains: int, warmup: int, progress: bool
) -> Chains:
    try:
        import blackjax  # noqa: F401
    except ImportError:
        raise ImportError('mcmc needs BlackJAX. Install it with pip install "jaxfem[sampling]".') from None
    chains, warmup = require_count(chains, "chains"), require_count(warmup, "warmup", 0)
    length = max(-(-require_count(n, "n") // chains), LEAST_DRAWS)
    proper = ~posterior.undetermined.any() & jnp.isfinite(noise)
    if not is_traced(proper) and not proper:
        raise ValueError(
            "the data leave some parameter or the noise free, so there is no posterior to sample. Give each such "
            "parameter a prior, and pass std."
        )
    if misfit.loss is not None:
        misfit = replace(misfit, loss=replace(misfit.loss, redescends=np.bool_(misfit.loss.name == "cauchy")))
    target, state = _begin(*lax.stop_gradient((misfit, replace(posterior, joint=None), noise)), key, chains=chains)
    if under_transformation():
        draws = lax.scan(lambda state, k: _advance(target, state, key, k, warmup), state, jnp.arange(warmup + length))[
            1
        ]
        found = _chains(misfit.joint, jax.tree.map(lambda values: values[warmup:], draws), n=n)
        return replace(found, samples=jax.tree.map(lambda values: nan_unless(proper, values), found.samples))
    kept: list[Draw] = []
    with contextlib.suppress(KeyboardInterrupt):
        for number in progress_bar(range(warmup + length), progress, "draw"):
            state, draw = _advance(target, state, key, number, warmup)
            kept += [jax.device_get(draw)][: number >= warmup]
    if len(kept) < LEAST_DRAWS:
        raise KeyboardInterrupt
    if len(kept) < length:
        warn(f"mcmc was interrupted after {(n := len(kept) * chains):,} draws, and returns those.")
    found = _chains(misfit.joint, Draw._make(map(np.stack, zip(*kept))), n=n)
    _warn_of_disagreement(misfit.joint.packing.names, found)
    return found


def _rotating(log_density: Callable[[Array], Array], _kinetic_energy: Any) -> Callable[[Any, Array], Any]:
    """The leapfrog method, with the standard normal's own force moved from its kicks into its drift."""

    def one_step(state: Any, step: Array) -> Any:
        position, momentum, _, gradient = state
        momentum = momentum + step / 2 * (gradient + position)
        cosine, sine = jnp.cos(step), jnp.sin(step)
        position, momentum = cosine * position + sine * momentum, cosine * momentum - sine * position
        value, gradient = jax.value_and_grad(log_density)(position)
        return state._make([position, momentum + step / 2 * (gradient + position), value, gradient])

    return one_step


def _tuning() -> Any:
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    return dual_averaging_adaptation(ACCEPTANCE)


@compiled
def _begin(misfit: Misfit, posterior: Posterior, noise: Array, key: Array, *, chains: int) -> tuple[Target, Any]:
    """The chains start apart, on the way to draws from the Gaussian, and short of a failure or a steep wall."""
    from blackjax import nuts

    gaussian = misfit.joint.gaussian(posterior.mean)
    target = Target(misfit, posterior, gaussian, posterior.shrinkage(gaussian), noise)
    white = jax.random.normal(key, (chains, gaussian.size), real())

    def further(kept: Any, share: Array) -> tuple[Any, None]:
        tried = jax.vmap(lambda place: nuts.init(place, target.log_density))(share * white)
        before, after = (at.logdensity + (at.position**2).sum(1) / 2 for at in (kept, tried))
        sound = (after > before - STEEP) & jnp.isfinite(tried.logdensity_grad).all(1)
        return jax.vmap(select)(sound | (share == 0), tried, kept), None

    nowhere = jax.vmap(lambda place: nuts.init(place, jnp.sum))(white)
    started = lax.scan(further, nowhere, jnp.array([0, 0.1, 0.25, 0.5, 1], real()))
    tuning = jax.tree.map(lambda leaf: jnp.asarray(leaf, real()), _tuning()[0](LONGEST_STEP / 10))
    return target, (started[0], tuning._replace(log_step_size_avg=tuning.log_step_size))


@compiled
def _advance(target: Target, state: Any, key: Array, number: Any, warmup: Any) -> tuple[Any, Draw]:
    """One draw of every chain. They share a step, which is tuned during the warm-up."""
    from blackjax import nuts

    (chains, tuning), warming = state, number < warmup
    jitter, keys = jax.random.split(jax.random.fold_in(key, number))
    step = jnp.minimum(jnp.exp(jnp.where(warming, tuning.log_step_size, tuning.log_step_size_avg)), LONGEST_STEP)
    step, unit = step * jax.random.uniform(jitter, (), real(), 1 - JITTER, 1), jnp.ones_like(chains.position[0])
    kernel = nuts.build_kernel(_rotating)
    chains, info = jax.vmap(lambda key, chain: kernel(key, chain, target.log_density, step, unit, MAX_DOUBLINGS))(
        jax.random.split(keys, len(chains.position)), chains
    )
    tuned = jax.tree.map(lambda leaf: leaf.astype(real()), _tuning()[1](tuning, info.acceptance_rate.mean()))
    x = nan_unless(jnp.isfinite(chains.logdensity)[:, None], jax.vmap(target.at)(chains.position))
    x = x if target.misfit.bounds is None else target.misfit.bounds.clip(x)
    return (chains, select(warming, tuned, tuning)), Draw(x, info.is_divergent, info.num_integration_steps)


@compiled
def _chains(joint: Any, draws: Draw, *, n: int) -> Chains:
    """The draws' arrays are (draws, chains, ...). The diagnostics are those of Vehtari and others (2021)."""
    from blackjax.diagnostics import ess_bulk, rhat

    count = draws.rejected.size
    ess, r_hat = lax.map(lambda x: (ess_bulk(x), rhat(x)), draws.x.T, batch_size=max(1, CHUNK_ENTRIES // count))
    samples = joint.params(draws.x.reshape(count, -1)[:n])
    return Chains(samples, joint.params(ess), joint.params(r_hat), draws.rejected.mean(), draws.evaluations.sum())


def _warn_of_disagreement(names: tuple[str, ...], found: Chains) -> None:
    worst = [np.max(np.nan_to_num(leaf, nan=np.inf), initial=0) for leaf in jax.tree.leaves(found.r_hat)]
    if max(worst) > AGREEMENT:
        warn(
            f"the chains disagree about {', '.join(name for name, own in zip(names, worst) if own > AGREEMENT)}: r_hat "
            f"is up to {max(worst):.3f}, and should be below {AGREEMENT}. Do not trust these draws. Ask for more; if "
            "that does not help, the posterior may have several peaks."
        )
