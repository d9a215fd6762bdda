"""Weak forms, inertia and chosen times in `evolve`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import DIRECT, HELD, close, slope, unit_space

import jaxfem as fem

V = unit_space("line", 20, 4)
SINE = np.sin(np.pi * V.points)


def order(error):
    return np.log2(error(80) / error(160))


@pytest.mark.slow
def test_a_wave_converges_at_second_order_and_keeps_its_energy():
    def error(steps):
        times = np.linspace(0, 2, steps + 1)
        return np.abs(fem.evolve(V, SINE, times, inertia=1.0, bcs=HELD) - np.cos(np.pi * times)[:, None] * SINE).max()

    close(order(error), 2, 0, 0.02)
    # A kinked start and steps far too long for it. Each step's velocities average to its change over its length.
    start, step = np.minimum(V.points, 0.25 * (1 - V.points) / 0.75), 0.7
    history = np.asarray(fem.evolve(V, start, step * np.arange(161), inertia=1.0, bcs=HELD))
    K, M = (np.asarray(fem.assemble(V, p=p, q=q)[0].todense()) for p, q in ((1.0, 0.0), (0.0, 1.0)))
    velocities = [0 * start]
    for change in np.diff(history, axis=0):
        velocities.append(2 * change / step - velocities[-1])
    close([v @ M @ v + u @ K @ u for u, v in zip(history, velocities)], 1 / 3, 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "sdirk2"])
def test_a_damped_wave_with_a_first_velocity_and_a_moving_end_is_of_second_order(method):
    # u = sin t (1 + x²).
    terms = {
        "inertia": 2.0,
        "capacity": 0.5,
        "v0": lambda x: 1 + x**2,
        "f": fem.InTime(lambda t: lambda x: (0.5 * jnp.cos(t) - 2 * jnp.sin(t)) * (1 + x**2) - 2 * jnp.sin(t)),
        "bcs": {"left": fem.Dirichlet(fem.InTime(jnp.sin)), "right": fem.Neumann(fem.InTime(lambda t: 2 * jnp.sin(t)))},
    }

    def error(steps):
        times = 2 * np.linspace(0, 1, steps + 1) ** 1.2
        gaps = fem.evolve(V, 0.0, times, **terms, method=method) - np.outer(np.sin(times), 1 + V.points**2)
        close(gaps[:, 0], 0, 0, 1e-14)
        return np.abs(gaps).max()

    close(order(error), 2, 0, 0.1)


@pytest.mark.slow
def test_an_elastic_body_swings_in_its_mode():
    W = fem.lagrange(fem.rectangle((0, 0), (1, 0.2), (5, 1)), 2, components=2)
    terms = {"form": fem.plane_stress, "coefficients": {"E": 9.0, "nu": 0.3}, "bcs": {"left": fem.Dirichlet(0.0)}}
    (value,), (mode,) = fem.eigenmodes(W, 1, **terms, weight=2.0)
    history = fem.evolve(W, mode, 0.5 * np.arange(41), **terms, inertia=2.0, **DIRECT)
    # The midpoint rule turns a mode by exactly this angle in each step.
    angle = 2 * np.arctan(0.25 * value**0.5)
    close(history, np.cos(angle * np.arange(41))[:, None, None] * mode, 0, 1e-9)


def conduction(u, du, x, a):
    return u**3, (1 + a * u**2) * du


@pytest.mark.slow
def test_a_nonlinear_equation_converges_at_second_order():
    def exact(t):
        return lambda x: jnp.exp(-t) * jnp.sin(np.pi * x)

    def load(t):
        def terms(x):
            return conduction(exact(t)(x), jax.grad(exact(t))(x), x, 2.0)

        return lambda x: -exact(t)(x) + terms(x)[0] - jax.jacfwd(terms)(x)[1]

    @jax.jit
    def last(times):
        return fem.evolve(
            V, SINE, times, form=conduction, coefficients={"a": 2.0}, f=fem.InTime(load), bcs=HELD, **DIRECT
        )[-1]

    errors = [np.abs(last(np.linspace(0, 1, n + 1)) - np.exp(-1) * SINE).max() for n in (40, 80)]
    close(np.log2(errors[0] / errors[1]), 2, 0, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("second_order", [False, True])
def test_gradients_of_a_nonlinear_equation_agree_with_finite_differences(second_order):
    @jax.jit
    @jax.value_and_grad
    def total(parameters):
        a, capacity, height, value, radiation, end, when, inertia = parameters
        bcs = {
            "left": fem.Dirichlet(fem.InTime(lambda t: value * t)),
            "right": fem.Flux(lambda u, x, n: -radiation * u**3),
        }
        terms = {
            "form": conduction,
            "coefficients": {"a": fem.InTime(lambda t: a + t)},
            "capacity": capacity,
            "bcs": bcs,
        }
        terms |= {"inertia": inertia, "v0": inertia * SINE} if second_order else {}
        return (fem.evolve(V, height * SINE, end * jnp.linspace(0, 1, 6), **terms, at=when, **DIRECT) ** 2).sum()

    at = jnp.array([0.5, 1.5, 1.0, 2.0, 0.7, 0.3, 0.21, 0.8])
    close(total(at)[1], [slope(lambda t, e=e: total(at + t * e)[0], 0.0, 1e-4) for e in np.eye(8)], 1e-7, 1e-9)


@pytest.mark.slow
def test_a_linear_forms_gradient_is_the_closed_forms():
    def middle(k):
        form = lambda u, du, x: (k[1] * u, k[0] * du)  # noqa: E731
        return fem.evolve(V, SINE, np.linspace(0, 0.1, 401), form=form, bcs=HELD, solver="cg")[-1, 40]

    value = np.exp(-0.1 * (np.pi**2 + 2))
    close(jax.jit(jax.grad(middle))(jnp.array([1.0, 2.0])), [-0.1 * np.pi**2 * value, -0.1 * value], 1e-5)


@pytest.mark.slow
def test_chosen_times_keep_second_order_and_only_their_own_memory():
    # A third of the way through a step, or two thirds, which interpolate equally well.
    at = np.array([0.1, 0.1 / 3, 0.0, 0.1 / 3, 0.05])

    def error(steps):
        found = fem.evolve(V, SINE, np.linspace(0, 0.1, steps + 1), bcs=HELD, at=at)
        return np.abs(found - np.exp(-(np.pi**2) * at)[:, None] * SINE).max()

    close(order(error), 2, 0, 0.05)
    last = jax.jit(lambda at: fem.evolve(V, SINE, np.linspace(0, 0.1, 1001), bcs=HELD, at=at)).lower(0.1).compile()
    close(last(0.0777), np.exp(-(np.pi**2) * 0.0777) * SINE, 0, 1e-6)
    assert np.isnan(last(0.2)).all() and last.memory_analysis().temp_size_in_bytes < 200 * V.n_dofs * 8


@pytest.mark.slow
def test_more_chosen_times_than_steps_lie_between_the_steps():
    times, at = np.array([0, 0.01, 0.03]), np.linspace(0, 0.03, 7)
    history = np.asarray(fem.evolve(V, SINE, times, bcs=HELD))
    close(fem.evolve(V, SINE, times, bcs=HELD, at=at).T, [np.interp(at, times, node) for node in history.T], 0, 1e-14)


@pytest.mark.slow
def test_a_solution_that_blows_up_is_a_failure_of_newtons_method():
    with pytest.raises(fem.SolveError, match="Newton"):
        fem.evolve(V, 1.0, np.linspace(0, 2, 11), form=lambda u, du, x: (-(u**2), du))


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ({"v0": 1.0}, TypeError, "Pass inertia="),
        ({"inertia": 1.0, "v0": np.ones(3)}, ValueError, "v0 must have one value for each node"),
        ({"at": [0.5, 1.5]}, ValueError, "u at 1.5, but the times run from 0 to 1"),
        ({"at": [np.nan]}, ValueError, "u at nan"),
        ({"at": []}, ValueError, "one time or a list"),
        ({"method": "newmark"}, ValueError, "midpoint"),
    ],
)
def test_wrong_arguments_are_explained(arguments, kind, message):
    with pytest.raises(kind, match=message):
        fem.evolve(V, SINE, [0, 1], **arguments)
