"""Further unknowns, each of which goes with a prescribed total. They border the matrix, unseen by the solvers."""

import abc
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from jax import Array

from jaxfem.base.drivers import xp
from jaxfem.linear.verdict import Info

Map = Callable[[Array], Array]
Solve = Callable[[Array], tuple[Array, Info]]


class Border(abc.ABC):
    """Its unknowns z and its totals are vectors of one length. It may tie some values of u to z."""

    # The values of u that it ties, and what it adds to the matrix. Each is None if there is none.
    tied: Any
    matrix: Any

    @abc.abstractmethod
    def at_rest(self, u: Array) -> Array:
        """The z from which to start."""

    @abc.abstractmethod
    def act(self, u: Array, z: Array) -> tuple[Array, Array]:
        """What it adds to the residual, and by how much its totals pass the prescribed ones."""

    @abc.abstractmethod
    def totals(self) -> Array:
        """The prescribed ones."""

    @abc.abstractmethod
    def wanting(self, totals: Array | None) -> Self:
        """The same border with other totals, or with None for zeros."""

    @abc.abstractmethod
    def distance(self, excess: Array, stiffness: Array) -> Array:
        """For each component, about the norm of the change in u that an excess calls for."""

    def at_tied(self, z: Array) -> Any:
        """The values of u that z gives."""
        return 0

    def over_tied(self, residual: Array) -> Any:
        """What the tied values' equations add to the totals."""
        return 0

    def pins(self) -> np.ndarray:
        """Places in the flattened u, at which holding it makes the matrix regular."""
        return np.zeros(0, int)

    def shifts(self, free: Array) -> Array:
        """For each pin, a vector that is 1 there, and that the matrix may take to nothing."""
        return xp.zeros((0, *free.shape), bool)

    def guesses(self, like: Array) -> Array:
        """For a unit of each unknown, a u that has its tied values."""
        return xp.zeros((len(self.totals()), *like.shape), like.dtype)

    def weigh(self, guesses: Array, products: Array) -> tuple[Any, Callable[[Info, Array], Info]]:
        """Which of the guesses to start from, given the matrix's products with them.

        The second result amends a verdict, given each unknown's response to its own total.
        """
        return np.ones(len(guesses), bool), lambda info, _: info
