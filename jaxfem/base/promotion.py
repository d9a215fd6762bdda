"""Running under JAX's strict promotion of types and ranks, which users turn on to find faults of their own.

The library broadcasts as NumPy does. So each way into it restores JAX's standard rules, and each call of a user's
function from inside goes back to the user's. JAX calls a custom rule later, which makes that a way in too.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")
STANDARD = "standard", "allow"
# It has a value only for the length of a call, as JAX's own settings do in a `with` block.
_users_rules: contextvars.ContextVar[tuple[Any, Any]] = contextvars.ContextVar("users_rules")


def standard_promotion(function: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        rules = jax.numpy_dtype_promotion.value, jax.numpy_rank_promotion.value
        if rules == STANDARD:
            return function(*arguments, **options)
        token = _users_rules.set(rules)
        try:
            with _following(*STANDARD):
                return function(*arguments, **options)
        finally:
            _users_rules.reset(token)

    return call


def users_promotion() -> contextlib.AbstractContextManager[None]:
    rules = _users_rules.get(None)
    return contextlib.nullcontext() if rules is None else _following(*rules)


@contextlib.contextmanager
def _following(types: Any, ranks: Any) -> Iterator[None]:
    with jax.numpy_dtype_promotion(types), jax.numpy_rank_promotion(ranks):
        yield
