"""Outside a transformation, a small fit compiles only its model, and at first only what that usually needs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import HELD, close, compilations, unit_space

import jaxfem as fem

pytestmark = pytest.mark.every_jax

V = unit_space("triangle", 6)
CHOSEN = np.array([8, 17, 24, 39])


def readings(f, q=0.0):
    return fem.solve(V, q=q, f=f, bcs=HELD)[CHOSEN]


def by_dense_algebra(f, q=0.0):
    A, b = fem.assemble(V, q=q, f=f, bcs=HELD)
    return np.linalg.solve(A.todense(), b)[CHOSEN]


def test_a_model_that_was_fitted_keeps_its_own_solver_under_jit():
    model, data = jax.jit(readings), by_dense_algebra(3.0)
    with compilations() as seen:
        found = fem.least_squares(model, 1.0, data, 0.01)
    close(found.params, 3)
    assert sum("whole_trial" in details["fun_name"] for details in seen) == 1
    assert not any("advance" in details["fun_name"] or "estimate" in details["fun_name"] for details in seen)
    assert "cholesky" not in str(model.trace(1.0).jaxpr)


@pytest.mark.slow
def test_a_model_that_needs_the_whole_solver_gets_it():
    """The matrix is indefinite, so it has no Cholesky factor. It is small enough for CG to solve all the same."""
    traces = []

    def model(f):
        traces.append(f)
        return readings(f, -30.0)

    found = fem.least_squares(model, 1.0, by_dense_algebra(3.0, -30.0), 0.01)
    assert found.converged and len(traces) == 2
    close(found.params, 3, 1e-9)


@jax.tree_util.register_static
class Walk(fem.Prior):
    """A user's own prior, written for one array and in JAX."""

    mean, std = 0.0, np.sqrt(np.arange(1.0, 4))

    def colour(self, white):
        return jnp.cumsum(white)

    def colour_transposed(self, values):
        return jnp.cumsum(values[::-1])[::-1]

    def whiten(self, values):
        return jnp.diff(values, prepend=0.0)

    def whitening_diagonal(self):
        return jnp.ones(3)

    def require_shape(self, shape, what):
        assert shape == (3,)


def test_a_users_own_prior_gives_the_closed_forms_posterior():
    data, steps = np.array([1.0, 3.0, 2.0]), np.eye(3) - np.eye(3, k=-1)
    found = fem.least_squares(lambda x: x, np.zeros(3), data, 1.0, prior=Walk())
    covariance = np.linalg.inv(np.eye(3) + steps.T @ steps)
    close(found.params, covariance @ data)
    close(found.std, np.diag(covariance) ** 0.5)
