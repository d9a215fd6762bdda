"""One numerical path, with two drivers.

JAX traces and compiles it, which takes a second or more for each new size. A small problem that no transformation
traces is solved sooner by running the same lines in NumPy. So the path is written in the names of this file, each of
which is JAX's operation or NumPy's, as the driver of the current call says.
"""

import contextlib
import contextvars
import functools
import sys
from collections.abc import Callable, Hashable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

# So many compiled programs are kept. A solve's holds about 200 memory mappings, of which Linux allows 65,530.
MAX_PROGRAMS = 128
# A compiled solve on a new mesh leaves about 160 traces, which take 3 MB.
MAX_TRACES = 2**14

# While NumPy drives a call, this holds what `once_a_call` has computed. It is None at all other times.
_known: contextvars.ContextVar[dict[Any, Any] | None] = contextvars.ContextVar("known", default=None)

# True in a `with can_retry(True)` block, whose caller will trace again without it if a solve fails. What is seldom
# needed can then be left out of the program. JAX keeps such traces apart from others of the same function.
can_retry = jax.make_user_context(False)


def in_numpy() -> bool:
    return _known.get() is not None


@contextlib.contextmanager
def driver(numpy: bool) -> Iterator[None]:
    """NumPy then passes over NaN and overflow in silence, as JAX does. The verdict reports them."""
    token = _known.set((_known.get() or {}) if numpy else None)
    try:
        with np.errstate(all="ignore" if numpy else None):
            yield
    finally:
        _known.reset(token)


class _Arrays:
    def __getattribute__(self, name: str) -> Any:
        return getattr(jnp if _known.get() is None else np, name)


if TYPE_CHECKING:
    xp = jnp
else:
    xp = _Arrays()


class _Update:
    def __init__(self, values: Any, index: Any = None) -> None:
        self.values, self.index = values, index

    def __getitem__(self, index: Any) -> "_Update":
        return _Update(self.values, index)

    def set(self, new: Any, **_: Any) -> Any:
        values = np.array(self.values)
        values[self.index] = new
        return values

    def add(self, new: Any, **_: Any) -> Any:
        np.add.at(values := np.array(self.values), self.index, new)
        return values

    def max(self, new: Any, **_: Any) -> Any:
        np.maximum.at(values := np.array(self.values), self.index, new)
        return values


def at(values: Any) -> Any:
    """`values.at`, to index and then `set`, `add` or `max`."""
    return _Update(values) if in_numpy() else values.at


def stop_gradient(tree: T) -> T:
    return tree if in_numpy() else lax.stop_gradient(tree)


def _python_loop(going_on: Callable[[T], Any], turn: Callable[[T], T], state: T) -> T:
    while going_on(state):
        state = turn(state)
    return state


class _Flow:
    @property
    def while_loop(self) -> Callable[[Callable[[T], Any], Callable[[T], T], T], T]:
        return _python_loop if in_numpy() else lax.while_loop


flow = _Flow()


def each_row(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.vmap`, for a few rows."""

    def in_turn(*arrays: Any) -> T:
        return jax.tree.map(lambda *rows: np.stack(rows), *map(function, *arrays))

    return in_turn if in_numpy() else jax.vmap(function)


def once_a_call(function: F) -> F:
    """XLA computes equal expressions once. NumPy does so for these, whose arguments must be hashable."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if (known := _known.get()) is None:
            return function(*arguments)
        if (key := (function, *arguments)) not in known:
            known[key] = function(*arguments)
        return known[key]

    return cast(F, call)


def traced_once(function: F) -> F:
    """`jax.jit` for a part of a larger program, which is then traced and lowered once however often it stands there."""
    jitted = jax.jit(function)
    return cast(F, functools.wraps(function)(lambda *arguments: (function if in_numpy() else jitted)(*arguments)))


def by_jax(function: Callable[..., T], *arguments: Any) -> T:
    """One call that JAX drives, with its results on the host, in a call that NumPy drives."""
    with driver(numpy=False):
        return jax.tree.map(np.asarray, function(*arguments))


def compiled(
    function: F, within: Callable[..., Any] | None = None, small: Callable[..., bool] | None = None, once: bool = False
) -> F:
    """`jax.jit` for a whole program, whose keyword arguments are static. Only the latest programs are kept.

    `within` gives the function its rules for JAX's transformations, of which NumPy has no need. `small` tells from
    the arguments that all arrays will be small. It is for a program that is never part of another. If it runs only
    `once`, a small one is not optimised at all.
    """

    @functools.wraps(function)
    def call(*arguments: Any, **static: Hashable) -> Any:
        if in_numpy():
            return function(*arguments, **static)
        leaves, tree = jax.tree.flatten(arguments)
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        quick = small is not None and small(*arguments)
        results = _program(function, within, quick, once, (tree, shapes), *static.items())(*arguments)
        alone = jax.process_count() == 1 or any(map(_spans_processes, leaves))
        return results if alone else jax.tree.map(_own_copy, results)

    return cast(F, call)


def _spans_processes(leaf: Any) -> bool:
    return not isinstance(leaf, jax.core.Tracer) and not getattr(leaf, "is_fully_addressable", True)


def _own_copy(leaf: Any) -> Any:
    """A model may spread its work over several processes. Each must be able to go on alone with what they all found."""
    return jax.device_put(np.asarray(leaf)) if _spans_processes(leaf) and leaf.is_fully_replicated else leaf


@functools.lru_cache(MAX_PROGRAMS)
def _program(
    function: Any, within: Any, quick: bool, once: bool, _kind: Any, *static: tuple[str, Hashable]
) -> Callable[..., Any]:
    """JAX keeps compiled code for as long as its function lives, so each kind of call gets a function of its own."""
    own: Any = functools.partial(function, **dict(static))
    own = functools.partial(within(own)) if within else own
    own.__name__ = function.__name__.lstrip("_")
    options = for_small_arrays() | ({"xla_backend_optimization_level": 0} if once else {})
    return jax.jit(own, compiler_options=options if quick else None)


def bound_traces() -> None:
    """JAX keeps its trace of each inner function for each shape, for ever. This drops them all once there are many.

    Its public `clear_caches` would drop users' compiled programs too. A release without these names keeps them all.
    """
    with contextlib.suppress(KeyError, AttributeError):
        traces = sys.modules["jax._src.interpreters.partial_eval"].trace_to_jaxpr
        if traces.cache_info().currsize > MAX_TRACES:
            traces.cache_clear()
            sys.modules["jax._src.pjit"]._infer_params_cached.cache_clear()


def for_small_arrays() -> dict[str, Any]:
    """XLA's options that compile a fifth sooner, and on small arrays run no slower."""
    emitters = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
    return {"xla_disable_hlo_passes": "tree_reduction_rewriter", **emitters}
