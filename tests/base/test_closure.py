import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from support import close

from jaxfem.base.closure import trace
from jaxfem.base.counting import count_calls
from jaxfem.base.linearity import is_affine
from jaxfem.linear.settings import make_settings
from jaxfem.solvers.gmres import GMRES

pytestmark = pytest.mark.every_jax

X = np.array([1.0, 2.0, 3.0])
run = jax.jit(lambda closure, x: closure(x))


def with_slope(slope):
    identity = jax.custom_jvp(lambda x: x)
    identity.defjvps(lambda tangent, *_: slope * tangent)
    return identity


def test_other_numbers_are_the_same_program():
    closures = [trace(lambda x, a=a: a * x + a * X, X) for a in (0.0, 2.0)]
    assert closures[0].program == closures[1].program
    close([run(closure, X) for closure in closures], [0 * X, 4 * X])


@pytest.mark.parametrize(
    "make",
    [
        lambda k: lambda x: x**k,
        lambda k: lambda x: x[k - 1] * x,
        lambda k: lambda x: (jnp.sin, jnp.cos)[k - 2](x),
        lambda k: lambda x: x - x[::-1] if k == 2 else x[::-1] - x,
        lambda k: lambda x: jax.jit(lambda y: y * (k + 0.5))(x),
        lambda k: lambda x: jax.jit(lambda y: y * (k * X))(x),
        lambda k: lambda x: lax.fori_loop(0, 2, lambda _, y: y + 0.5 * k, x),
        lambda k: lambda x: lax.cond(x[0] > 0, lambda: k * x, lambda: x),
        lambda k: lambda x: jax.pure_callback(lambda y: k * np.asarray(y), X, lax.stop_gradient(x)) + x,
        lambda k: lambda x: x + jax.random.normal(jax.random.key(k)),
        with_slope,
    ],
)
def test_a_change_anywhere_in_a_function_reaches_its_values_and_derivatives(make):
    for k in (2, 3):
        closure = trace(make(k), X)
        close(jax.jvp(lambda x, closure=closure: run(closure, x), (X,), (X,)), jax.jvp(make(k), (X,), (X,)))


@pytest.mark.parametrize(
    ("function", "affine"),
    [
        (lambda u, x: jnp.sin(x) * u[::-1] / 2 + u.sum() - 1, True),
        (lambda u, x: jnp.where(x > 1, jnp.outer(u, x) @ x, jnp.trace(jnp.outer(x, u))), True),
        (lambda u, x: jnp.stack([u[0], 0.0, x[1] ** 2]).at[1].set(u[2]), True),
        (lambda u, x: u * u, False),
        (lambda u, x: x / u, False),
        (lambda u, x: u @ u, False),
        (lambda u, x: jnp.where(u > 0, 1.0, 0.0), False),
        (lambda u, x: u.astype(int).astype(float), False),
        (lambda u, x: x[u[0].astype(int)], False),
        (lambda u, x: lax.stop_gradient(u) * x, False),
        (lambda u, x: jax.nn.relu(u), False),
    ],
)
def test_only_affine_functions_are_taken_for_affine(function, affine):
    assert is_affine(trace(function, X, X), 1) == affine


@pytest.mark.parametrize("method", ["cg", "gmres"])
def test_counting_calls_changes_no_result_and_finds_what_a_callback_does(method):
    calls, matrix = [], np.diag(np.arange(1.0, 13))

    @jax.jit
    def product(x):
        jax.debug.callback(lambda _: calls.append(1), x)
        return matrix @ x

    def solve():
        if method == "cg":
            return jax.scipy.sparse.linalg.cg(product, jnp.ones(12), tol=1e-3)[0]
        return GMRES.run(make_settings(), product, lambda x: x, jnp.ones(12), None, 1e-3)

    x, count = jax.block_until_ready(count_calls(solve, jax.make_jaxpr(solve)(), product))
    jax.effects_barrier()
    assert count == len(calls) > 5
    close(x, solve())
