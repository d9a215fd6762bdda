"""Second derivatives through a scan, from whose body JAX 0.10 drops custom rules."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import DIRECT, HELD, close, slope, slow, unit_space

import jaxfem as fem

V = unit_space("line", 3)


def bratu(u, du, x, a):
    return -a * jnp.exp(u), du


def by_newton(a):
    return fem.solve_form(V, bratu, coefficients={"a": a}, bcs=HELD, **DIRECT)[1]


def by_steps(a):
    return fem.evolve(V, 0.0, np.linspace(0, 1, 3), form=bratu, coefficients={"a": a}, bcs=HELD, **DIRECT)[-1, 1]


def by_modes(a):
    return fem.eigenmodes(V, 1, q=lambda x: 9 * a * x, bcs=HELD)[0][0] / 20


def by_shape(a):
    return fem.integrate(fem.move(V, a * V.mesh.points), jnp.ones(V.n_dofs), lambda u, du, x: x**2)


def by_fit(a):
    return fem.least_squares(lambda k: k ** jnp.arange(1.0, 4.0), 1.0, a * jnp.array([1, 2, 2.5]), 1.0).params


@pytest.mark.parametrize("function", [by_newton, by_shape, slow(by_steps), slow(by_modes), slow(by_fit)])
def test_a_second_derivative_through_a_scan_is_right(function):
    def twice(a):
        return jax.lax.scan(lambda a, _: (1 + function(a), None), a, length=2)[0]

    slopes = jax.jit(jax.vmap(lambda a: jax.jvp(jax.grad(twice), (a,), (1.0,))))
    close(slopes(jnp.ones(1))[1], slope(lambda a: slopes(jnp.full(1, a))[0], 1.0, 1e-3), 1e-6)
