import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import HELD, close, slope, unit_space

import jaxfem as fem

V = unit_space("line", 20, 4)
SINE = np.sin(np.pi * V.points)


@pytest.mark.parametrize(("options", "order"), [({}, 2), ({"method": "backward_euler"}, 1)])
def test_a_sine_decays_at_the_methods_order(options, order):
    def error(steps):
        times = np.linspace(0, 0.1, steps + 1)
        return np.abs(
            fem.evolve(V, SINE, times, bcs=HELD, **options) - np.exp(-(np.pi**2) * times)[:, None] * SINE
        ).max()

    close(np.log2(error(40) / error(80)), order, 0, 0.03)


@pytest.mark.slow
def test_uneven_steps_and_data_that_change_in_time_keep_second_order():
    # u = exp(-t) (1 + x²), with capacity 1 + t and p = 2 + t.
    W = unit_space("triangle", 3, 2)

    def exact(t):
        return lambda x: jnp.exp(-t) * (1 + x[0] ** 2)

    terms = {
        "capacity": fem.InTime(lambda t: 1 + t),
        "p": fem.InTime(lambda t: 2 + t),
        "f": [fem.InTime(lambda t: lambda x: -(1 + t) * exact(t)(x)), fem.InTime(lambda t: -2 * (2 + t) * jnp.exp(-t))],
        "bcs": {
            "left": fem.Dirichlet(fem.InTime(exact)),
            "right": fem.Robin(fem.InTime(lambda t: t), fem.InTime(lambda t: (4 + 4 * t) * jnp.exp(-t))),
        },
    }
    errors = [
        fem.error(W, fem.evolve(W, exact(0.0), np.linspace(0, 1, n) ** 1.5, **terms)[-1], exact(1.0))
        for n in (161, 321)
    ]
    close(np.log2(errors[0] / errors[1]), 2, 0, 0.15)


def test_one_huge_step_lands_on_the_steady_state():
    close(fem.evolve(V, 5.0, [0, 1e12], f=2.0, bcs=HELD)[-1], V.points * (1 - V.points), 0, 1e-10)


@pytest.mark.slow
def test_gradients_through_traced_uneven_times_agree_with_finite_differences():
    @jax.jit
    @jax.value_and_grad
    def heat(parameters):
        capacity, p, height, value, end = parameters
        bcs = {"left": fem.Dirichlet(fem.InTime(lambda t: value * t))}
        return (
            fem.evolve(V, height * SINE, end * jnp.array([0, 0.2, 0.4, 0.5, 1]), capacity=capacity, p=p, bcs=bcs) ** 2
        ).sum()

    at = jnp.array([1.5, 0.7, 1.0, 2.0, 0.3])
    close(heat(at)[1], [slope(lambda t, e=e: heat(at + t * e)[0], 0.0, 1e-3) for e in np.eye(5)], 1e-7)


@pytest.mark.slow
def test_a_gradient_through_a_thousand_steps_keeps_a_few_vectors_a_step():
    def middle(p):
        return fem.evolve(V, SINE, np.linspace(0, 0.1, 1001), p=p, bcs=HELD)[-1, 40]

    gradient = jax.jit(jax.grad(middle)).lower(1.0).compile()
    close(gradient(1.0), -0.1 * np.pi**2 * np.exp(-0.1 * np.pi**2), 1e-6)
    assert gradient.memory_analysis().temp_size_in_bytes < 5 * 1001 * V.n_dofs * 8


def test_a_failed_step_and_bad_times_are_reported():
    with pytest.raises(fem.SolveError, match="not finite"):
        fem.evolve(V, SINE, [0, 1, 2], f=fem.InTime(lambda t: jnp.log(1.5 - t)), bcs=HELD)
    with pytest.raises(ValueError, match="strictly increasing"):
        fem.evolve(V, SINE, [0, 1, 1])
