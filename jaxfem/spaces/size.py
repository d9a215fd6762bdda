"""Which problems are small enough to run in NumPy."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxfem.base.checks import refuse_other_keywords
from jaxfem.base.drivers import driver, in_numpy
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.tracing import number_type, under_transformation
from jaxfem.spaces.space import Space, joined
from jaxfem.sparsity.layout import half_band

F = TypeVar("F", bound=Callable[..., Any])

# Up to these sizes a repeated call in NumPy is about as quick as compiled code. They count the unknowns, and the
# operations of banded factors. Forms and vector fields take longer in compiled code, so factors pay for longer.
MAX_UNKNOWNS, MAX_BAND_WORK = 10_000, 5e8
MAX_FORM_UNKNOWNS, MAX_FORM_WORK, MAX_PLANE_VECTOR_WORK = 50_000, 1.5e9, 2e10
# Other problems have sparse factors with either driver, so only their element matrices count.
MAX_ELEMENT_ENTRIES = 3e6


def is_small(V: Any, form: bool = False) -> bool:
    spaces = list(V.values()) if isinstance(V, Mapping) else [V]
    if not spaces or not all(isinstance(W, Space) for W in spaces):
        return False
    width, unknowns = sum(W.width for W in spaces), sum(joined(W).n_dofs * W.width for W in spaces)
    if len(spaces) > 1 or spaces[0].layout is None:
        entries = spaces[0].n_cells * sum(W.element.size * W.width for W in spaces) ** 2
        return unknowns <= MAX_FORM_UNKNOWNS and entries <= MAX_ELEMENT_ENTRIES
    band = half_band(joined(spaces[0]).layout, width)
    if width == 1 and not form:
        return unknowns <= MAX_UNKNOWNS and unknowns * band**2 <= MAX_BAND_WORK
    most = MAX_PLANE_VECTOR_WORK if width > 1 and spaces[0].dim == 2 else MAX_FORM_WORK
    return unknowns <= MAX_FORM_UNKNOWNS and unknowns * band**2 <= most


def by_driver(small: Callable[..., bool]) -> Callable[[F], F]:
    """For a public function: NumPy drives the calls whose arguments are known and `small`. Results are JAX arrays."""

    def decorate(function: F) -> F:
        keywords = inspect.signature(function).parameters.keys()

        @functools.wraps(function)
        def call(*arguments: Any, **options: Any) -> Any:
            if not options.keys() <= keywords:
                refuse_other_keywords(function, options)
            if (
                in_numpy()
                or under_transformation()
                or jax.default_backend() != "cpu"
                or not small(*arguments, **options)
            ):
                return function(*arguments, **options)
            with driver(numpy=True):
                return jax.tree.map(_as_jax, function(*arguments, **options))

        return cast(F, standard_promotion(call))

    return decorate


def in_numpy_if_small(function: F) -> F:
    """`by_driver` for a function whose first argument is a space, or a dict of them."""
    return by_driver(lambda V=None, *_, **__: is_small(V))(function)


def _as_jax(leaf: Any) -> Any:
    if not isinstance(leaf, np.ndarray | np.generic):
        return leaf
    return jax.device_put(np.asarray(leaf, number_type(leaf.dtype.kind == "c") if leaf.dtype.kind in "fc" else None))
