"""The default method: conjugate gradients."""

from jax import Array
from jax.scipy.sparse import linalg

from jaxfem.linear.refinement import Map, Method
from jaxfem.linear.settings import Settings


def _run(settings: Settings, multiply: Map, precondition: Map, load: Array, guess: Array, reduction: Array) -> Array:
    return linalg.cg(multiply, load, guess, tol=reduction, maxiter=settings.max_iterations, M=precondition)[0]


CG = Method(_run, symmetric=True)
