"""The settings with which users look for faults of their own."""

import contextlib
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import HELD, SQUARE, close, unit_mesh, unit_space

import jaxfem as fem

pytestmark = pytest.mark.slow

LINE = fem.lagrange(fem.mark(unit_mesh("line", 10), regions={"a": lambda x: x < 0.5, "b": lambda x: x > 0.5}), 2)
PLATE = unit_space("triangle", 2, components=2)
TERMINAL = {"left": fem.Dirichlet(0.0), "right": fem.Electrode(1.0, 0.5)}


@contextlib.contextmanager
def strict():
    """The leak checker collects garbage after each trace, so what earlier tests have left is hidden from it."""
    gc.freeze()
    try:
        with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"), jax.checking_leaks():
            yield
    finally:
        gc.unfreeze()


def field_estimate(k):
    prior = fem.matern(SQUARE, 0.5, 1.0)
    found = fem.least_squares(lambda m: k * m[:5], np.zeros(SQUARE.n_dofs), np.ones(5), 1.0, prior=prior)
    return found.params, found.std, found.sample(jax.random.key(0), 2), found.covariance, prior.penalty(found.params)


def results(k):
    u, one = k * LINE.points, lambda u, du, x: u * du
    integrals = fem.integrate(LINE, u, one, "a"), fem.cell_average(LINE, u, one).values, fem.derive(LINE, u, one, LINE)
    at_points = fem.evaluate(LINE, u, [0.1, 0.2]), fem.gradient(fem.move(LINE, k * LINE.mesh.points), u, 0.1)
    penalties = fem.tikhonov(LINE, u), fem.total_variation(LINE, fem.PerCell(u[:10]))
    matrices = fem.assemble(LINE, p=k, bcs=HELD)[0].data, fem.element_matrices(LINE, p=k)
    return integrals, at_points, penalties, matrices, fem.error(LINE, u, jnp.sin, "H1"), fem.interpolate(LINE, k)


def electrode(k):
    u = fem.solve(LINE, p={"a": k, "b": lambda x: 1 + x}, f=fem.PointSources(0.3, k), bcs=TERMINAL)
    return fem.potentials(LINE, u, TERMINAL), fem.flux(LINE, u, "left", p=k, bcs=TERMINAL, check=False)


def elastic(k):
    terms = {"coefficients": {"E": k, "nu": 0.3}, "bcs": {"left": fem.Dirichlet(0.0)}}
    u = fem.solve_form(PLATE, fem.neo_hookean, f=np.array([0, 0.01]), **terms, solver="direct")
    return fem.cell_average(PLATE, u, lambda u, du, x: fem.von_mises(fem.plane_strain(u, du, x, k, 0.3)[1])).values


CALLS = {
    "solve": lambda k: fem.solve(SQUARE, p=k, f=fem.manufacture(lambda x: x[0] * x[1], k * jnp.eye(2)), bcs=HELD),
    "mean": lambda k: fem.solve(LINE, f=lambda x: k * (x - 0.5), mean=1.0),
    "electrode": electrode,
    "results": results,
    "elastic": elastic,
    "evolve": lambda k: fem.evolve(LINE, 0.0, [0, 1, 3], inertia=k, f=fem.InTime(jnp.sin), bcs=HELD, at=[2]),
    "modes": lambda k: fem.eigenmodes(LINE, 2, p=k, bcs=HELD),
    "least squares": field_estimate,
    "estimate": lambda k: fem.least_squares(lambda a: a * jnp.ones(3), 0.5, k * jnp.arange(3.0), bounds=(0, 9)).std,
}


def fits(k):
    def loss(a):
        return ((a - k) ** 2).sum()

    return fem.uncertainty(loss, fem.fit(loss, np.zeros(2), bounds=(0, 9)).params).std


@pytest.mark.parametrize("name", CALLS)
def test_public_calls_and_their_batched_gradients_trace_under_strict_promotion_with_no_leak(name):
    def total(k):
        return sum(leaf.sum() for leaf in jax.tree.leaves(CALLS[name](k)))

    with strict():
        assert jax.eval_shape(lambda k: fem.batch(jax.grad(total), k), np.ones(2)).shape == (2,)


@pytest.mark.parametrize("call", [CALLS["mean"], fits, electrode, results, CALLS["estimate"]])
def test_public_calls_give_the_same_numbers_under_every_check(call):
    with strict(), jax.debug_nans(True):
        checked = call(2.0)
    jax.tree.map(close, checked, call(2.0))


def test_a_users_own_fault_is_still_found_and_a_failure_still_explained():
    with strict(), pytest.raises(ValueError, match="rank_promotion"):
        fem.solve(SQUARE, f=lambda x: (jnp.eye(2) * x).sum(), bcs=HELD)
    with jax.debug_nans(True), pytest.raises(fem.SolveError, match="singular"):
        fem.solve(LINE, p=0.0, f=1.0, bcs=HELD, solver="cg")
