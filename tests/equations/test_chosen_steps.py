import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from support import HELD, close, unit_space

import jaxfem as fem

ROD, POINT = unit_space("line", 40), unit_space("line", 1)


@pytest.mark.every_jax
def test_a_sudden_start_and_a_long_tail_take_few_steps():
    times, ends = np.append(0, np.geomspace(1e-4, 1e4, 9)), {"left": fem.Dirichlet(1.0)}
    K, M = (np.asarray(fem.assemble(ROD, **terms)[0].todense()) for terms in ({}, {"p": 0.0, "q": 1.0}))
    start = -1 - np.linalg.solve(M[1:, 1:], M[1:, 0])
    exact = [1 + expm(-t * np.linalg.solve(M[1:, 1:], K[1:, 1:])) @ start for t in times[1:]]
    for tol, most in ((1e-3, 150), (1e-5, 1000)):
        history, info = fem.evolve(ROD, 0.0, times, bcs=ends, step_tol=tol, return_info=True)
        assert tol / 30 < np.abs(history[1:, 1:] - np.array(exact)).max() < tol and info.steps < most


@jax.jit
def uniform(u0, q, height, on, off):
    """du/dt + q u = a pulse."""
    f = fem.InTime(lambda t: height * (t > on) * (t < off))
    return fem.evolve(POINT, u0, np.arange(11.0), q=q, f=f, step_tol=1e-4, return_info=True)


@pytest.mark.parametrize(
    ("u0", "q", "height", "on", "off"),
    [
        (1.0, 1.0, 0.0, 0.0, 1.0),
        (0.0, 1.0, 1e-9, 2.1, 3.01),
        (0.0, 1e3, 1.0, 3.0, 7.5),
        (300.0, 0.0, 1.0, 2.9, 3.2),
        (0.0, -1.0, 1.0, 0.0, 20.0),
        (0.0, -3.41, 1.0, 0.0, 20.0),
    ],
    ids=["decay", "a pulse from rest", "stiff", "an offset", "growth", "growth at the method's pole"],
)
def test_the_error_is_about_the_tolerance(u0, q, height, on, off):
    def response(t):
        return np.maximum(t, 0) if q == 0 else -np.expm1(-q * np.maximum(t, 0)) / q

    t = np.arange(11.0)
    exact, (history, info) = (
        u0 * np.exp(-q * t) + height * (response(t - on) - response(t - off)),
        uniform(u0, q, height, on, off),
    )
    # Where errors are never damped, each growth by e adds its own.
    close(history[:, 0], exact, 0, 2e-4 * np.ptp(exact) * max(1, -10 * q / 2))
    assert info.steps < 1500


def test_with_nothing_to_follow_the_steps_soon_go_from_time_to_time():
    history, info = uniform(2.0, 0.0, 0.0, 0.0, 1.0)
    assert (history == 2).all() and info.steps < 20


def runaway(k, end, **options):
    """du/dt = k exp(u) from zero, which has no bound at t = 1/k."""
    return fem.evolve(POINT, 0.0, jnp.array([0, end]), form=lambda u, du, x: (-k * jnp.exp(u), du), **options)


@pytest.mark.slow
def test_a_step_on_which_newton_fails_is_shortened():
    with pytest.raises(fem.SolveError, match="Newton"):
        runaway(1.0, 0.99)
    close(runaway(1.0, 0.99, step_tol=1e-6)[-1], np.log(100), 1e-4)
    with pytest.raises(fem.SolveError):
        runaway(1.0, 1.1, step_tol=1e-3)


@pytest.mark.slow
def test_a_solver_that_keeps_reaching_its_limit_ends_the_run_and_does_not_make_it_crawl():
    V = fem.lagrange(fem.rectangle((0, 0), (1, 1), 24))
    rough = {"p": fem.PerCell(10 ** np.random.default_rng(0).uniform(-3, 3, V.n_cells)), "max_iterations": 14}
    _, info = fem.evolve(V, 1.0, [0, 1], bcs=HELD, step_tol=1e-2, return_info=True, **rough)
    assert info.status == fem.Status.ITERATION_LIMIT and info.steps < 100


@pytest.mark.slow
def test_each_member_takes_its_own_steps_and_has_its_own_gradient():
    def end(k):
        history, info = runaway(k, 0.9, step_tol=1e-6, return_info=True)
        return history[-1, 0], info.steps

    k = jnp.array([0.01, 0.5, 1.0, 2.0])
    (values, steps), slopes = jax.jit(jax.vmap(jax.value_and_grad(end, has_aux=True)))(k)
    close([values[:3], slopes[:3]], [-np.log1p(-0.9 * k[:3]), 0.9 / (1 - 0.9 * k[:3])], 1e-4)
    assert steps[0] < steps[1] < steps[2] and np.isnan([values[3], slopes[3]]).all()


@pytest.mark.slow
def test_times_between_the_ends_are_as_accurate_and_have_gradients():
    @jax.jit
    @jax.value_and_grad
    def total(k):
        at = jnp.array([k[1], 0.0, 2.0, 0.3])
        return fem.evolve(POINT, 1.0, [0.0, 2.0], q=k[0], at=at, step_tol=1e-6)[:, 0] @ jnp.arange(1.0, 5)

    def exact(k):
        return jnp.exp(-k[0] * jnp.array([k[1], 0.0, 2.0, 0.3])) @ jnp.arange(1.0, 5)

    for found, expected in zip(total(k := jnp.array([1.5, 0.7])), jax.value_and_grad(exact)(k)):
        close(found, expected, 2e-5)


@pytest.mark.slow
def test_a_wave_that_a_late_load_starts_is_followed_through_many_periods_between_two_times():
    times, push = np.array([0, 1e3, 2e3]), fem.InTime(lambda t: 1.0 * (t > 1937))
    history = fem.evolve(POINT, 0.0, times, inertia=1.0, q=1.0, f=push, step_tol=1e-4)
    close(history[:, 0], [0, 0, 1 - np.cos(63)], 0, 1e-3)


@pytest.mark.slow
def test_a_reverse_gradient_keeps_a_bounded_number_of_states():
    V = unit_space("line", 2000)
    gradient = jax.grad(lambda p: fem.evolve(V, 1.0, [0.0, 1.0], p=p, bcs=HELD, step_tol=1e-7)[-1].sum())
    assert jax.jit(gradient).lower(1.0).compile().memory_analysis().temp_size_in_bytes < 1000 * 8 * V.n_dofs


@pytest.mark.parametrize("step_tol", [0.0, 2.0, "small"])
def test_a_tolerance_out_of_range_is_refused(step_tol):
    with pytest.raises(ValueError, match="between 0 and 1"):
        fem.evolve(ROD, 1.0, [0.0, 1.0], bcs=HELD, step_tol=step_tol)
