import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize
from support import close, unit_space

import jaxfem as fem

pytestmark = pytest.mark.every_jax


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def test_p_and_g_are_recovered_from_a_closed_form():
    V, x = unit_space("line", 30, 3), np.linspace(0.1, 1, 10)
    sensors, measured = fem.probe(V, x), 1.5 * np.log1p(2 * x) - x / 2

    def loss(params):
        bcs = {"left": fem.Dirichlet(0.0), "right": fem.Neumann(params["g"])}
        u = fem.solve(V, p=lambda x: params["p"][0] + params["p"][1] * x, f=1.0, bcs=bcs)
        return ((sensors(u) - measured) ** 2).sum()

    result = fem.fit(loss, {"p": (2, 0), "g": 1})
    assert result.converged and result.history[-1] == result.loss < 1e-14 and len(result.history) == result.steps + 1
    close([*result.params["p"], result.params["g"]], [1, 2, 1.5], 1e-4)


def test_fits_map_over_starting_points_and_data():
    def one(start, target):
        return fem.fit(lambda x: rosenbrock(x - target), start, max_steps=200)

    result = jax.jit(jax.vmap(one))(jnp.array([[-1.2, 1], [3, -3], [np.nan, 0]]), jnp.arange(3.0))
    close(result.params[:2], [[1, 1], [2, 2]], 1e-7)
    assert result.converged.tolist() == [True, True, False] and result.history.shape == (3, 201)


@pytest.mark.parametrize("optimizer", [None, optax.sgd(2.0), optax.lbfgs()], ids=["default", "sgd", "lbfgs"])
def test_a_step_into_nan_is_backed_away_from(optimizer):
    result = fem.fit(lambda x: jnp.where(x > 0.9, jnp.log(x / 1.0) ** 2 / 4, jnp.nan), 30.0, optimizer=optimizer)
    assert result.converged and np.isfinite(result.history).all()
    close(result.params, 1, 1e-5)


def test_adam_trains_a_small_network_and_returns_its_best_point():
    x, random = np.linspace(-1, 1, 30), np.random.default_rng(0)
    layers = [{"w": random.normal(size=8), "b": random.normal(size=8)}, {"w": np.zeros(8)}]

    def loss(net):
        return jnp.mean((jnp.tanh(x[:, None] * net[0]["w"] + net[0]["b"]) @ net[1]["w"] - x**2) ** 2)

    with pytest.warns(UserWarning, match="in 500 steps"):
        result = fem.fit(loss, layers, optimizer=optax.adam(0.05), max_steps=500)
    assert result.loss == result.history.min() < 1e-3
    close(loss(result.params), result.loss)


@pytest.mark.parametrize(("units", "height"), [([1e-9, 1e9], 1), ([1, 1], 1e-20), ([1, 1], 1e20)])
def test_units_do_not_matter(units, height):
    result = fem.fit(lambda x: height * rosenbrock(x / np.array(units)), np.array([-1.2, 1]) * units)
    assert result.converged
    close(result.params, units, 1e-7)


@pytest.mark.parametrize(
    ("loss", "options", "reason"),
    [
        (rosenbrock, {"max_steps": 5}, "in 5 steps. Go on from"),
        (rosenbrock, {"optimizer": optax.sgd(1e-16)}, "in 1000 steps"),
        (rosenbrock, {"optimizer": optax.sgd(1e-30)}, "makes no progress"),
        (lambda x: jnp.where(x[0] < 0, rosenbrock(x), jnp.nan), {}, "the loss fails on the way further down"),
        (lambda x: x.sum(), {"max_steps": 100}, "in 100 steps"),
    ],
    ids=["too few steps", "crawling", "stalled", "at a wall", "unbounded"],
)
def test_a_fit_that_ends_short_of_a_minimum_says_why(loss, options, reason):
    with pytest.warns(UserWarning, match=f"the fit did not converge.* {reason}"):
        result = fem.fit(loss, jnp.array([-1.2, 1.0]), **options)
    assert not result.converged and result.loss <= result.history[0] and np.isfinite(result.params).all()


def test_a_fit_works_in_float32_and_shows_progress(float32, capfd):
    result = fem.fit(lambda x: 1 + rosenbrock(x), jnp.array([-1.2, 1.0]), progress=True)
    jax.effects_barrier()
    assert result.converged and "loss=" in capfd.readouterr().err
    close(result.params, 1, 5e-3)


@pytest.mark.parametrize(("x64", "width"), [(False, 1e-3), (True, 1e-7)], ids=["float32", "float64"])
def test_a_fit_does_not_rest_on_the_floor_of_a_narrow_valley(x64, width):
    random, dtype = np.random.default_rng(0), float if x64 else np.float32
    design = (1 + width * random.normal(size=(12, 4))).astype(dtype)
    data = (design @ np.full(4, 2e3) + random.normal(size=12)).astype(dtype)
    least = np.linalg.lstsq(design.astype(float), data.astype(float))[1][0]
    with jax.enable_x64(x64):
        fits = jax.vmap(lambda start: fem.fit(lambda k: ((design @ k - data) ** 2).sum(), start))
        result = fits(random.uniform(0, 4e3, (20, 4)).astype(dtype))
    assert np.all(result.converged)
    close(((np.array(result.params, float) @ design.T - data) ** 2).sum(1), least, 0, 1e-3 if x64 else 0.1)


def test_an_optimizer_that_rests_in_a_valley_has_not_converged():
    def loss(k):
        return 1 + (k[0] - k[1]) ** 2 + 1e-7 * (k[0] + k[1] - 4) ** 2

    with pytest.warns(UserWarning, match="did not converge"):
        stalled, arrived = (fem.fit(loss, start, optimizer=optax.sgd(0.1), max_steps=50) for start in ([1, 1], [2, 2]))
    assert not stalled.converged and arrived.converged


def test_a_bad_loss_is_explained():
    with pytest.raises(ValueError, match="one number"):
        fem.fit(lambda x: x, np.ones(2))
    with pytest.warns(UserWarning, match="not finite at the starting point"):
        assert not fem.fit(jnp.log, -1.0).converged


@pytest.mark.parametrize("n", [8, 32])
def test_penalties_do_not_change_with_the_mesh_size(n):
    V = unit_space("quadrilateral", n)
    x, centres = V.points[:, 0], V.mesh.points[V.mesh.cells].mean(1)[:, 0]
    close([fem.tikhonov(V, 3 * x), fem.total_variation(V, fem.Nodal(-3 * x))], [9, 3])
    close(fem.total_variation(V, fem.PerCell(2.0 * (centres > 0.5))), 2)
    close(fem.tikhonov(V, fem.PerCell(3 * centres)), 9 * (1 - 1 / n))
    assert not jax.grad(lambda v: fem.total_variation(V, fem.PerCell(v)))(jnp.ones(V.n_cells)).any()


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.02)], ids=["default", "adam"])
def test_bounds_are_kept_and_give_nonnegative_least_squares(optimizer):
    random = np.random.default_rng(0)
    matrix, data = random.normal(size=(40, 20)), random.normal(size=40)

    def loss(k):
        # NaN outside the bounds, which would shorten steps, and leave the fit short of them.
        return (
            ((matrix @ k["c"] - data) ** 2).sum()
            + 0 * jnp.sqrt(jax.lax.stop_gradient(k["c"].min()))
            + (k["d"] + 1) ** 2
        )

    result = fem.fit(loss, {"c": np.ones(20), "d": 1.0}, bounds={"c": (0, None)}, optimizer=optimizer, max_steps=3000)
    assert result.converged
    best, distance = optimize.nnls(matrix, data)
    close(result.loss, distance**2, 1e-9)
    assert (result.params["c"] == 0).tolist() == (best == 0).tolist()


def test_a_bound_across_a_curved_valley_holds_and_a_start_outside_is_refused():
    bounded = jax.jit(jax.vmap(lambda start: fem.fit(rosenbrock, start, bounds=(None, np.array([0.5, 9])))))
    result = bounded(np.array([[-1.2, 1], [0.5, 9], [0.6, 0]]))
    assert result.converged.tolist() == [True, True, False]
    close(result.params[:2], [[0.5, 0.25]] * 2, 1e-7)
    with pytest.raises(ValueError, match="entry 1 of params starts at 3, outside its bounds"):
        fem.fit(rosenbrock, np.array([0.0, 3]), bounds=(-1, 1))
