import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize
from support import close, slow, to_digits

import jaxfem as fem
from jaxfem.fitting.projection import Region, project


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def test_a_projection_equals_scipys():
    random, projected = np.random.default_rng(0), jax.jit(project)
    for _ in range(20):
        rows, wish, inside = random.normal(size=(8, 5)), random.normal(0, 3, 5), random.uniform(-1, 1, 5)
        rows = np.r_[rows[:-1], -rows[:1]] / np.linalg.norm(np.r_[rows[:-1], rows[:1]], axis=1)[:, None]
        values = -rows @ inside - np.r_[0, random.uniform(0, 1, 6), 0]
        limits = [{"type": "ineq", "fun": lambda d, r=rows, v=values: -(v + r @ d)[1:-1]}]
        limits.append({"type": "eq", "fun": lambda d, r=rows, v=values: v[0] + r[0] @ d})
        best = optimize.minimize(
            lambda d, w=wish: (d - w) @ (d - w), inside, bounds=[(-1, 1)] * 5, constraints=limits, tol=1e-13
        )
        close(projected(wish, Region(-np.ones(5), np.ones(5), values, rows)).step, best.x, 0, 1e-5)


@pytest.mark.parametrize(
    "loss, start, constraints, bounds, least",
    [
        # Svanberg's cantilever (1987), which has a closed form.
        (lambda x: 0.0624 * x.sum(), [5] * 5, lambda x: np.r_[61, 37, 19, 7, 1] @ x**-3 - 1, (0.1, None), "1.339956"),
        # Problem 71 of Hock and Schittkowski (1981), whose equality is two inequalities.
        slow(
            lambda x: x[0] * x[3] * x[:3].sum() + x[2],
            [1, 5, 5, 1],
            lambda x: [25 - x.prod(), x @ x - 40, 40 - x @ x],
            (1, 5),
            "17.0140173",
        ),
    ],
)
def test_published_minima_are_reached(loss, start, constraints, bounds, least):
    found = fem.fit(loss, np.array(start, float), constraints=constraints, bounds=bounds)
    assert found.converged and found.feasibility < 1e-9 and found.optimality < 1e-6 and found.steps < 30
    to_digits(found.loss, least)


@pytest.mark.parametrize("x64, accuracy", [slow(True, 1e-7), slow(False, 1e-3)])
def test_units_do_not_matter_and_fits_map(x64, accuracy):
    def one(units, height, size, start):
        found = fem.fit(
            lambda x: height * rosenbrock(x / units),
            start * units,
            constraints=lambda x: ((x / units) ** 2).sum() - size,
        )
        return found.params / units, found.converged

    angle = optimize.minimize_scalar(lambda t: rosenbrock([np.cos(t), np.sin(t)]), (0.5, 0.7), tol=1e-12).x
    cases = (
        ([1, 1], 1, 1, [-1.2, 1]),
        ([1e-9, 1e9], 1e12, 1, [-1.2, 1]),
        ([1e-3, 1e3], 1, 1, [0, 0]),
        ([1, 1], 1, 9, [5, 5]),
    )
    with jax.enable_x64(x64):
        ends, converged = jax.jit(jax.vmap(one))(*(np.array(part, float) for part in zip(*cases)))
    assert converged.all()
    close(ends, [[np.cos(angle), np.sin(angle)]] * 3 + [[1, 1]], accuracy)


@pytest.mark.slow
def test_many_parameters_reach_the_closed_form_and_hold_a_linear_constraint_on_the_way():
    count = 100_000
    loads = np.random.default_rng(0).lognormal(0, 2, count)

    def fit(**options):
        limits = {"bounds": (1e-3, 1), "constraints": lambda k: {"volume": k["x"].mean() - 0.4}}
        return fem.fit(lambda k: (loads / k["x"]).mean(), {"x": np.full(count, 0.4)}, **limits, **options)

    price = optimize.brentq(lambda price: np.clip((loads / price) ** 0.5, 1e-3, 1).mean() - 0.4, 1e-3, 1e3, xtol=1e-13)
    found, best = fit(), np.clip((loads / price) ** 0.5, 1e-3, 1)
    assert found.converged and found.steps < 200
    close(found.loss, (loads / best).mean(), 1e-8)
    close(found.multipliers["volume"], price, 1e-4)
    with pytest.warns(UserWarning, match="did not converge in 3 steps"):
        close(fit(max_steps=3).params["x"].mean(), 0.4, 1e-12)


def test_constraints_that_cannot_hold_are_reported():
    with pytest.warns(UserWarning, match="no way to meet the constraints. A constraint is violated by"):
        found = fem.fit(lambda x: x @ x, np.ones(2), constraints=lambda x: 3 - x.sum(), bounds=(0, 1.25))
    assert not found.converged
    close([*found.params, found.feasibility], [1.25, 1.25, 0.5])


def test_bad_constraints_are_explained():
    with pytest.raises(TypeError, match="not a comparison"):
        fem.fit(jnp.sin, 1.0, constraints=lambda x: x <= 2)
    with pytest.raises(TypeError, match="constraints must be a function"):
        fem.fit(jnp.sin, 1.0, constraints=[jnp.cos])
    with pytest.raises(ValueError, match="optax optimizer cannot keep to constraints"):
        fem.fit(jnp.sin, 1.0, constraints=jnp.cos, optimizer=optax.adam(0.1))
