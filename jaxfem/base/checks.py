"""Checks on arguments, with messages that say what would work."""

import difflib
import inspect
import operator
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxfem.base.drivers import driver, xp
from jaxfem.base.promotion import users_promotion
from jaxfem.base.tracing import is_traced, nan_unless, number_type

# A number, an array, or nested lists of them.
Numbers: TypeAlias = ArrayLike | Sequence[Any]
# What JAX raises where a function needs the values of its traced arguments.
UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)
# Arguments that one of the equations takes, and that are often passed to another.
ELSEWHERE = {
    **dict.fromkeys(("form", "coefficients", "facets"), "For a weak form, call solve_form(V, form, coefficients=...)."),
    **dict.fromkeys(
        ("capacity", "inertia", "storage", "step_tol", "times"),
        "For a problem in time, call evolve(V, u0, times, ...).",
    ),
    **dict.fromkeys(("p", "q"), "That is a term of solve. A form or an integrand takes its values in coefficients=."),
}


def suggestion(name: object, known: Collection[str]) -> str:
    """' Did you mean ...?' if one of the known names is close, and else nothing."""
    by_folded = {option.casefold(): option for option in known}
    close = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    return f" Did you mean {by_folded[close[0]]!r}?" if close else ""


def require_name(name: Any, known: Collection[str], kind: str, owner: str = "the mesh") -> str:
    """The name, if it is known. Unnamed groups of a file go by their number, so 1 is '1'."""
    text = str(name) if isinstance(name, int | np.integer) else name
    if isinstance(text, str) and text in known:
        return text
    listing = f"It has: {', '.join(known)}." if known else "It has none."
    raise ValueError(f"{owner} has no {kind} {name!r}.{suggestion(name, known)} {listing}")


def require_choice(value: Any, options: Collection[str], what: str) -> str:
    if isinstance(value, str) and value in options:
        return value
    raise ValueError(f"{what} cannot be {value!r}.{suggestion(value, options)} It is one of: {', '.join(options)}.")


def require_count(value: Any, what: str, least: int = 1, most: int | None = None) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        count = None
    if count is None or isinstance(value, bool):
        raise TypeError(f"{what} must be a whole number that is not traced, but it is {value!r}.")
    if count < least:
        raise ValueError(f"{what} must be at least {least}, but it is {count}.")
    if most is not None and count > most:
        raise ValueError(f"{what} must be at most {most}, but it is {count}.")
    return count


def require_type(value: Any, kind: type, what: str, remedy: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{what} must be a {kind.__name__}, not a {type(value).__name__}. {remedy}")


def is_number(value: Any) -> bool:
    """Python's, NumPy's or JAX's."""
    return isinstance(value, int | float | complex) or getattr(value, "shape", None) == ()


def refuse_masked(value: Any, what: str) -> None:
    """Converting a masked array would bring back the values that its mask hides."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(
            f"{what} cannot have masked entries, but {np.ma.count_masked(value)} of {value.size} are. Give them values "
            "with .filled(value), or leave them out."
        )


def with_gaps(values: Any) -> np.ndarray:
    """For a picture or a file, in which NaN can stand for what a mask hides."""
    return np.ma.filled(1.0 * values, np.nan) if isinstance(values, np.ma.MaskedArray) else np.asarray(values)


class ComplexNumbers(TypeError):
    """They stand where real ones were expected. An equation takes that as its cue to be complex."""


def require_numbers(value: Any, what: str) -> jax.Array:
    """Real or complex numbers, as an array in the current precision."""
    leaves, is_complex = jax.tree.leaves(value, is_leaf=lambda leaf: not isinstance(leaf, list | tuple)), False
    for leaf in leaves:
        refuse_masked(leaf, what)
        dtype = leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf, None).dtype
        is_complex |= dtype.kind == "c"
        if dtype.kind in "OUS" and not isinstance(leaf, int):
            raise TypeError(f"{what} must be made of numbers, but it holds a {type(leaf).__name__}.")
    return xp.asarray(value.data if isinstance(value, np.ma.MaskedArray) else value, number_type(is_complex))


def require_real(value: Any, what: str) -> jax.Array:
    array = require_numbers(value, what)
    if array.dtype.kind == "c":
        raise ComplexNumbers(f"{what} is complex, but it must be real here. Take its .real, its .imag or its abs.")
    return array


def is_zero(value: Any) -> bool:
    """Whether it is known to be nothing but zeros."""
    numbers = isinstance(value, int | float | complex | np.number | np.ndarray | jax.Array)
    return numbers and not is_traced(value) and not np.any(np.asarray(value))


def require_finite(value: Any, what: str, positive: bool = False) -> jax.Array:
    """`require_real` for numbers that must be finite, and perhaps positive. Traced ones that are not become NaN."""
    with jax.ensure_compile_time_eval():
        array = require_real(value, what)
    if is_traced(array):
        return nan_unless((array > 0) & (array < np.inf), array) if positive else array
    known = np.asarray(array)
    if len(faults := np.argwhere(~np.isfinite(known) | (positive & (known <= 0)))):
        place = f"its entry {', '.join(map(str, faults[0]))}" if known.ndim else "it"
        raise ValueError(
            f"{what} must be {'positive and ' * positive}finite, but {place} is {known[tuple(faults[0])]:g}."
        )
    return array


def require_broadcast(shape: tuple[int, ...], wanted: tuple[int, ...], what: str, other: str) -> None:
    if len(shape) > len(wanted) or any(size not in (1, full) for size, full in zip(shape[::-1], wanted[::-1])):
        raise ValueError(f"{what} has shape {shape}, but {other} has shape {wanted}. Give one number, or one for each.")


@contextmanager
def users_code(what: str) -> Iterator[None]:
    """Around a user's function: JAX drives it, by the user's rules of promotion, and its complaints become advice."""
    try:
        with users_promotion(), driver(numpy=False):
            yield
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{what} branches on its argument with Python's `if`, `and`, `or`, `min` or `max`, which JAX "
            "cannot trace. Write it with jax.numpy: jnp.where(condition, a, b), & and |."
        ) from error
    except UNTRACEABLE as error:
        raise TypeError(
            f"{what} is written with NumPy or `math`, which JAX cannot trace. Write it with jax.numpy: "
            "jnp.sin for np.sin, and jnp.asarray(table)[i] to look a value up."
        ) from error


def require_function(function: Callable[..., Any], what: str, example: str) -> None:
    if not callable(function):
        raise TypeError(f"{what} must be a function, such as {example}, not a {type(function).__name__}.")


def takes(function: Callable[..., Any], count: int, keywords: Collection[str] = ()) -> bool:
    """Whether it can be called with so many arguments and those keywords, as far as its signature tells."""
    try:
        inspect.signature(function, follow_wrapped=False).bind(*range(count), **dict.fromkeys(keywords))
    except TypeError:
        return False
    except ValueError:
        pass
    return True


def refuse_other_keywords(function: Callable[..., Any], keywords: Collection[str]) -> None:
    known = inspect.signature(function).parameters
    for name in (name for name in keywords if name not in known):
        remedy = ELSEWHERE.get(name, suggestion(name, known).strip() or f"It takes: {', '.join(known)}.")
        raise TypeError(f"{function.__name__} has no argument {name!r}. {remedy}")


def require_pointwise(
    function: Callable[..., Any], what: str, named: Collection[str], leading: str = "u, du, x"
) -> None:
    if not takes(function, len(leading.split()), named):
        raise TypeError(
            f"{what} is called with ({', '.join([leading, *(f'{name}=' for name in named)])}), but it takes "
            f"{inspect.signature(function)}. Give it those arguments, and a value in coefficients= for any other."
        )
