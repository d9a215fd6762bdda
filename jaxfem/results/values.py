"""A function's values and gradients at points."""

from jax import Array

from jaxfem.base.checks import Numbers
from jaxfem.spaces.probe import probe
from jaxfem.spaces.space import Space, nodal_values


def evaluate(V: Space, u: Numbers, x: Numbers) -> Array:
    """u at one point or many. Outside the mesh is a ValueError, or NaN when traced.

    To read many functions at the same points, locate them once with `probe`.
    """
    nodal_values(V, u)
    return probe(V, x)(u)


def gradient(V: Space, u: Numbers, x: Numbers) -> Array:
    """The gradient of u at one point or many. On a facet, it is that of one of the cells that meet there."""
    nodal_values(V, u)
    return probe(V, x).gradient(u)
