"""Many equal steps with `solver="direct"`, beside the recurrence on dense matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import HELD, SQUARE, close, slow, unit_space

import jaxfem as fem
from jaxfem.equations import leaps, recording

STEPS = 150
INNER = np.setdiff1d(np.arange(SQUARE.n_dofs), SQUARE.boundary_dofs("boundary"))
START = np.random.default_rng(0).random(SQUARE.n_dofs)


@pytest.fixture
def however_small(monkeypatch):
    monkeypatch.setattr(leaps, "LEAST_WORK", 0)


def stepped(p, q, f, g, end):
    """Backward Euler's steps, with u = g on the boundary."""
    (K, load), (M, _) = fem.assemble(SQUARE, p=p, q=q, f=f), fem.assemble(SQUARE, p=0.0, q=STEPS / end)
    M, history = np.array(M.todense()), [START]
    A = np.array(K.todense()) + M
    for _ in range(STEPS):
        u = np.full(len(A), float(g))
        u[INNER] = 0
        u[INNER] = np.linalg.solve(A[np.ix_(INNER, INNER)], (load + M @ history[-1] - A @ u)[INNER])
        history.append(u)
    return np.array(history)


def evolved(p, q, f, g, end, **options):
    terms = {"p": p, "q": q, "f": f, "bcs": {"boundary": fem.Dirichlet(g)}, "method": "backward_euler"} | options
    return fem.evolve(
        SQUARE, fem.Nodal(START), np.linspace(0, end, STEPS + 1), solver="direct", **terms, return_info=True
    )


@pytest.mark.every_jax
def test_leaps_give_every_step_from_half_as_many_solves(however_small):
    # The second decays by twenty orders of magnitude, and the third grows. Both must take every step.
    cases = (1.0, 0.5, 3.0, 2.0, 0.1), (1.0, 0.0, 0.0, 0.0, 2.5), (1.0, -60.0, 1.0, 0.0, 0.5)
    solves = []
    for case in cases:
        (u, info), expected = evolved(*case), stepped(*case)
        scales = np.abs(expected).max(1, keepdims=True)
        close(u / scales, expected / scales, 0, 1e-11)
        assert (u[0] == START).all() and (np.delete(u[2:], INNER, 1) == case[3]).all()
        solves.append(int(info.iterations))
    assert solves[0] < 0.6 * min(solves[1:])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sdirk2", "backward_euler"])
def test_leaps_have_the_values_and_derivatives_of_plain_steps(method, however_small, monkeypatch):
    def derived():
        def probe(k, at):
            return evolved(k[0], k[1], 1.0, k[2], 0.2, method=method, at=jnp.array([0.0, at, 0.2]))[0][:, INNER[:3]]

        # The second member grows, so it alone takes every step.
        members = jnp.array([[1.0, 0.5, 2.0], [1.0, -60.0, 0.0]])
        both = jax.value_and_grad(lambda *given: (probe(*given) ** 2).sum(), (0, 1))
        return jax.jit(jax.vmap(both, (0, None)))(members, 0.0123), jax.jit(jax.jacfwd(probe))(members[0], 0.0123)

    fast = derived()
    monkeypatch.setattr(recording, "plan_series", lambda _: None)
    jax.clear_caches()
    jax.tree.map(lambda ours, plain: close(ours, plain, 1e-9, 1e-12), fast, derived())


@pytest.mark.parametrize("V", [unit_space("line", 32), slow(SQUARE)], ids=["line", "square"])
def test_many_nonlinear_steps_of_a_small_problem_do_not_call_the_host(V):
    def run(steps):
        terms = {"form": lambda u, du, x: (0.0, (1 + u**2) * du), "bcs": HELD, "solver": "direct"}
        return jax.jit(lambda f: fem.evolve(V, 0.0, np.linspace(0, 10, steps + 1), f=f, **terms)[-1])

    assert "callback" not in run(120).lower(3.0).as_text() and "callback" in run(5).lower(3.0).as_text()
    # By Kirchhoff's transformation, the steady state solves a linear problem, which on a line is exact at the nodes.
    u = run(120)(3.0)
    close(u + u**3 / 3, fem.solve(V, f=3.0, bcs=HELD), 0, 1e-9 if V.dim == 1 else 1e-3)
