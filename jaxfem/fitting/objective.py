"""A user's loss as a function of one flat vector."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxfem.base.checks import require_function, require_real, users_code
from jaxfem.base.closure import Closure, trace
from jaxfem.base.limits import require_memory
from jaxfem.fitting.packing import Packing

# Any pytree of real numbers and arrays.
Params: TypeAlias = Any
Loss: TypeAlias = Callable[[Params], ArrayLike]


def flatten(loss: Loss, params: Params) -> tuple[Callable[[Array], Array], Array, Callable[[Array], Any]]:
    """The loss on a vector, that vector, and the way back."""
    require_function(loss, "the loss", "lambda params: misfit(params)")
    vector, unravel = ravel_pytree(jax.tree.map(lambda leaf: require_real(leaf, "each parameter"), params))
    if vector.size == 0:
        raise ValueError("there are no parameters: params must be a number, an array, or a pytree of them.")

    def objective(x: Array) -> Array:
        with users_code("the loss"):
            value = require_real(loss(unravel(x)), "the loss")
        if value.shape != ():
            raise ValueError(f"the loss must return one number, but it returns shape {value.shape}. Sum it.")
        return value

    return objective, vector, unravel


def with_constraints(
    objective: Callable[[Array], Array], constraints: Any, start: Array, unravel: Callable[[Array], Any]
) -> tuple[Closure, Packing]:
    """The loss, its gradient, the constraints and their Jacobian as one function, and the constraints' shapes."""
    require_function(constraints, "constraints", "lambda params: params.mean() - 0.4")
    seen: list[Packing] = []

    def flat(x: Array) -> Array:
        with users_code("constraints"):
            given = constraints(unravel(x))
        if any(np.result_type(getattr(leaf, "dtype", type(leaf))).kind == "b" for leaf in jax.tree.leaves(given)):
            raise TypeError("constraints must return numbers, and not a comparison. For a <= b, return a - b.")
        values = jax.tree.map(lambda leaf: require_real(leaf, "each constraint"), given)
        seen.append(Packing.of(values, "constraints"))
        if not (count := sum(seen[0].sizes)):
            raise ValueError("constraints returns no values. Return those that must not be positive, or leave it out.")
        remedy = "Join them into a few, as jax.nn.logsumexp does."
        require_memory(f"the algebra of {count:,} constraints", 6 * count * (count + x.size) * x.dtype.itemsize, remedy)
        return ravel_pytree(values)[0]

    def evaluate(x: Array) -> tuple[Array, ...]:
        values, slope = jax.linearize(flat, x)
        if len(values) > len(x):
            jacobian = jax.vmap(slope)(jnp.eye(len(x), dtype=x.dtype)).T
        else:
            jacobian = jax.vmap(jax.linear_transpose(slope, x))(jnp.eye(len(values), dtype=x.dtype))[0]
        return *jax.value_and_grad(objective)(x), values, jacobian

    return trace(evaluate, start, differentiable=False), seen[0]
