"""The priors of all the parameters, on their flat vector.

The vector begins with the *few*: parameters with no prior, or with a small one, which get dense algebra. The *fields*
follow, and are handled through their priors' square roots.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxfem.base.checks import require_finite
from jaxfem.base.drivers import xp
from jaxfem.base.pytree import pytree, replace, static
from jaxfem.base.tracing import real
from jaxfem.fitting.packing import Packing, by_leaf
from jaxfem.inverse.edge_preserving import EdgePreserving
from jaxfem.inverse.priors import Normal, Prior

# Up to this many parameters, a dense factorisation costs less than the solves of one step.
DENSE = 512


@pytree
class Joint:
    """`priors` has one entry for each leaf, which may be None. `fields` lists the leaves that are fields."""

    priors: tuple[Prior | None, ...]
    packing: Packing = static()
    fields: tuple[int, ...] = static()

    @property
    def size(self) -> int:
        return sum(self.packing.sizes)

    @property
    def few(self) -> int:
        return self.size - sum(self.packing.sizes[leaf] for leaf in self.fields)

    @property
    def with_prior(self) -> list[int]:
        return [leaf for leaf in self.packing.order if self.priors[leaf] is not None]

    @property
    def separate(self) -> bool:
        """Whether there is no field, large or small."""
        return not self.fields and all(isinstance(prior, Normal | None) for prior in self.priors)

    @property
    def with_edges(self) -> dict[int, EdgePreserving]:
        """The priors that are not Gaussian, by leaf."""
        return {leaf: prior for leaf, prior in enumerate(self.priors) if isinstance(prior, EdgePreserving)}

    def replacing(self, priors: Mapping[int, Prior | None]) -> "Joint":
        return replace(self, priors=tuple(priors.get(leaf, prior) for leaf, prior in enumerate(self.priors)))

    def gaussian(self, x: Array) -> "Joint":
        """The Gaussian priors that stand for these in a posterior around x."""
        return self.replacing({leaf: prior.gaussian(self.part(leaf, x)) for leaf, prior in self.with_edges.items()})

    def part(self, leaf: int, x: Array) -> Array:
        return next(self._parts([leaf], x, 0))

    def tied(self, vectors: Array) -> Array:
        """Along the last axis, with the values that periodic fields give their matched nodes."""
        for prior, span, shape in zip(self.priors, self.packing.spans, self.packing.shapes):
            if prior is not None and prior.sources is not None:
                places, vectors = (
                    prior.tied(xp.arange(span.start, span.stop).reshape(shape)).ravel(),
                    xp.asarray(vectors),
                )
                vectors = xp.concatenate(
                    [vectors[..., : span.start], vectors[..., places], vectors[..., span.stop :]], -1
                )
        return vectors

    def packed(self, params: Any) -> Array:
        return self.packing.pack([require_finite(*entry) for entry in zip(jax.tree.leaves(params), self.packing.names)])

    def params(self, vectors: Array) -> Any:
        """As users hold them."""
        return self.packing.unpack(self.tied(vectors))

    def penalty(self, x: Array) -> Any:
        return sum(prior.energy(self.part(leaf, x)) for leaf, prior in enumerate(self.priors) if prior is not None)

    def has_prior(self) -> Array:
        return self.packing.pack([prior is not None for prior in self.priors]) > 0

    def mean(self) -> Array:
        return self.packing.pack([0 if prior is None else prior.mean for prior in self.priors])

    def std(self) -> Array:
        return self.packing.pack([np.inf if prior is None else prior.std for prior in self.priors])

    def whitening_diagonal(self) -> Array:
        return self.packing.pack([0 if prior is None else prior.whitening_diagonal() for prior in self.priors])

    def precision(self, change: Array) -> Array:
        parts = self._parts(self.packing.order, change, 0)
        priors = (self.priors[leaf] for leaf in self.packing.order)
        return xp.concatenate(
            [
                (xp.zeros_like(part) if prior is None else prior.whiten_transposed(prior.whiten(part))).ravel()
                for prior, part in zip(priors, parts)
            ]
        )

    def dense_whitening(self) -> Array:
        """The matrix from a change of the few to one of the white values of those that have a prior."""
        leaves = [leaf for leaf in self.with_prior if leaf not in self.fields]
        if not leaves:
            return xp.zeros((0, self.few), real())
        return self._apply("whiten", leaves, xp.eye(self.few, dtype=real()), 0).T

    def colour(self, white: Array) -> Array:
        """On the fields alone, and of one vector or of each row, as is `colour_transposed`."""
        return self._apply("colour", self.fields, white, self.few)

    def colour_transposed(self, values: Array) -> Array:
        return self._apply("colour_transposed", self.fields, values, self.few)

    def _apply(self, method: str, leaves: Any, vectors: Array, offset: int) -> Array:
        priors: Any = (self.priors[leaf] for leaf in leaves)
        results = [
            getattr(prior, method)(part).ravel()
            if vectors.ndim == 1
            else prior.of_each(method, part).reshape(len(part), math.prod(part.shape[1:]))
            for prior, part in zip(priors, self._parts(leaves, vectors, offset))
        ]
        return xp.concatenate(results, -1) if results else vectors[..., :0]

    def _parts(self, leaves: Any, vectors: Array, offset: int) -> Iterator[Array]:
        spans, shapes = self.packing.spans, self.packing.shapes
        for leaf in leaves:
            part = vectors[..., spans[leaf].start - offset : spans[leaf].stop - offset]
            yield part.reshape(vectors.shape[:-1] + shapes[leaf])


def state_priors(prior: Prior | Mapping[Any, Any] | None, params: Any) -> Joint:
    packing, priors = Packing.of(params, "params"), by_leaf(prior, params, "prior")
    if isinstance(prior, Prior) and not isinstance(prior, Normal) and len(priors) > 1:
        raise ValueError("prior is one field, but params holds several arrays. Pass a dict of priors, with its keys.")
    for entry, shape, name in zip(priors, packing.shapes, packing.names):
        if not isinstance(entry, Prior | None):
            raise TypeError(
                f"the prior for {name} must come from matern or normal, or from edge_preserving, but it is a "
                f"{type(entry).__name__}."
            )
        if entry is not None:
            entry.require_shape(shape, name)
    by_size = sorted((size, leaf) for leaf, size in enumerate(packing.sizes) if priors[leaf] is not None)
    totals = itertools.accumulate(size for size, _ in by_size)
    fields = tuple(leaf for (_, leaf), total in zip(by_size, totals) if total > DENSE)
    order = *(leaf for leaf in packing.order if leaf not in fields), *fields
    if not sum(packing.sizes):
        raise ValueError("there are no parameters: params must be a number, an array, or a pytree of them.")
    return Joint(tuple(priors), dataclasses.replace(packing, order=order), fields)
