"""A user's loss as a function of one flat vector."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxfem.base.checks import require_function, require_real, users_code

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
