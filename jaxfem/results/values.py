"""A function's values and gradients at points."""

from jax import Array
from jax.typing import ArrayLike

from jaxfem.base.checks import Numbers, require_numbers
from jaxfem.spaces.probe import probe
from jaxfem.spaces.size import in_numpy_if_small
from jaxfem.spaces.space import Space, nodal_values


@in_numpy_if_small
def evaluate(V: Space, u: Numbers, x: Numbers, *, tol: ArrayLike | None = None) -> Array:
    """u at one point or many. Outside the mesh is a ValueError, or NaN when traced.

    To read many functions at the same points, locate them once with `probe`, which also explains `tol`.

    Example:
        >>> V = fem.lagrange(fem.interval(0, 1, 4), degree=2)
        >>> print(f"{fem.evaluate(V, V.points**2, 0.3):.4f}")
        0.0900
    """
    nodal_values(V, u, numbers=require_numbers)
    return probe(V, x, tol=tol)(u)


@in_numpy_if_small
def gradient(V: Space, u: Numbers, x: Numbers, *, tol: ArrayLike | None = None) -> Array:
    """The gradient of u at one point or many. On a facet, it is that of one of the cells that meet there.

    Example:
        >>> V = fem.lagrange(fem.interval(0, 1, 4), degree=2)
        >>> print(f"{fem.gradient(V, V.points**2, 0.3):.4f}")
        0.6000
    """
    nodal_values(V, u, numbers=require_numbers)
    return probe(V, x, tol=tol).gradient(u)
