"""Fits of a few parameters, against SciPy and closed forms."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats
from support import DIRECT, HELD, close, slope, slow, to_digits

import jaxfem as fem
from jaxfem.inverse import minimum

T = np.linspace(0, 4, 30)
NOISE = np.random.default_rng(0).normal(0, 0.02, 30)
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "x_scale": "jac"}
ROD = fem.lagrange(fem.interval(0, 1, 12), 2)
ALONG = fem.probe(ROD, np.linspace(0.1, 1, 10))


def decay(k):
    return k[0] * jnp.exp(-k[1] * T) + k[2]


DATA = 2 * np.exp(-1.3 * T) + 0.5 + NOISE


def by_scipy(model, start, data, std, **options):
    """The minimum, and the covariance from SciPy's own finite differences."""
    compiled = jax.jit(model)
    found = optimize.least_squares(lambda k: np.ravel((compiled(k) - data) / std), start, "3-point", **TIGHT | options)
    return found.x, np.linalg.inv(found.jac.T @ found.jac)


def test_a_curve_fit_equals_scipys():
    std = 0.02 * (1 + T)
    found, (best, covariance) = fem.least_squares(decay, np.ones(3), DATA, std), by_scipy(decay, np.ones(3), DATA, std)
    assert found.converged and found.identifiable and len(found.history) == found.steps + 1
    close(found.params, best, 1e-7)
    close(found.covariance, covariance, 1e-6)
    close(found.std, np.diag(covariance) ** 0.5, 1e-6)
    close(found.predicted, decay(best), 1e-7)
    close([found.chi_square, 2 * found.history[-1]], [(((decay(best) - DATA) / std) ** 2).sum()] * 2)
    assert f"params[1] = {found.params[1]:.8g} +/- {found.std[1]:.2g}" in str(found)
    assert "on 27 degrees of freedom" in str(found)


def test_the_noise_is_estimated_on_the_spare_degrees_of_freedom():
    best, covariance = optimize.curve_fit(lambda t, a, b, c: a * np.exp(-b * t) + c, T, DATA, np.ones(3))
    found = fem.least_squares(decay, np.ones(3), DATA)
    close(found.std, np.diag(covariance) ** 0.5, 1e-5)
    close(found.noise, np.linalg.norm(decay(best) - DATA) / 27**0.5, 1e-8)


def test_units_change_nothing():
    def in_units(units):
        return fem.least_squares(lambda k: decay(k / units), units, DATA, 0.02)

    units = np.array([1e12, 1e-12, 3e5])
    plain, scaled = in_units(np.ones(3)), in_units(units)
    assert scaled.steps == plain.steps
    close([scaled.params / units, scaled.std / units], [plain.params, plain.std], 1e-9)


def test_parameters_and_data_may_be_pytrees():
    def model(k):
        values = decay([k["a"], *k["rest"]])
        return {"late": values[10:].reshape(4, 5), "early": values[:10]}

    data, std = {"late": DATA[10:].reshape(4, 5), "early": DATA[:10]}, {"late": 0.04, "early": np.full(10, 0.02)}
    found = fem.least_squares(model, {"rest": (1, 1.0), "a": 1.0}, data, std, tol=1e-15)
    best, covariance = by_scipy(decay, np.ones(3), DATA, np.where(np.arange(30) < 10, 0.02, 0.04))
    close([found.params["a"], *found.params["rest"]], best, 1e-7)
    close(found.covariance, covariance, 1e-6)
    assert found.predicted["late"].shape == (4, 5) and found.sample(jax.random.key(0), 7)["rest"][1].shape == (7,)


HARD = {
    "Rosenbrock": (lambda k: jnp.stack([10 * (k[1] - k[0] ** 2), 1 - k[0]]), [-1.2, 1], [1, 1]),
    "Brown": (lambda k: jnp.stack([k[0] - 1e6, k[1] - 2e-6, k[0] * k[1] - 2]), [1.0, 1], [1e6, 2e-6]),
    "Beale": (lambda k: np.array([1.5, 2.25, 2.625]) - k[0] * (1 - k[1] ** np.arange(1, 4)), [1.0, 1], [3, 0.5]),
    "Meyer": (
        lambda k: k[0] * jnp.exp(k[1] / (50 + 20 * T + k[2])) - 0.0056 * np.exp(6181 / (395 + 20 * T)),
        [0.02, 4000, 250],
        [0.0056, 6181, 345],
    ),
}


@pytest.mark.parametrize("name", ["Meyer", *map(slow, ["Rosenbrock", "Brown", "Beale"])])
def test_curved_valleys_are_followed_to_their_zeros(name):
    """The functions and starts of Moré, Garbow and Hillstrom (1981); Meyer's has exact data here."""
    model, start, zero = HARD[name]
    found = fem.least_squares(model, np.array(start), np.zeros(len(model(np.array(start)))), 1.0)
    assert found.converged
    close(found.params, zero, 1e-7)


@pytest.mark.slow
def test_minima_with_large_residuals_have_their_published_values():
    """Freudenstein and Roth's function, whose Jacobian is singular there, and Brown and Dennis's."""
    t = np.arange(1, 21) / 5

    def freudenstein(k):
        return jnp.stack([k[0] + ((5 - k[1]) * k[1] - 2) * k[1] - 13, k[0] + ((k[1] + 1) * k[1] - 14) * k[1] - 29])

    def brown(k):
        return (k[0] + t * k[1] - np.exp(t)) ** 2 + (k[2] + k[3] * np.sin(t) - np.cos(t)) ** 2

    for model, start, count, least in (
        (freudenstein, [0.5, -2], 2, "48.9842"),
        (brown, [25.0, 5, -5, -1], 20, "85822.2"),
    ):
        found = fem.least_squares(model, np.array(start), np.zeros(count), 1.0, max_steps=500)
        assert found.converged
        to_digits(found.chi_square, least)


def through_solve(k):
    return ALONG(fem.solve(ROD, p=lambda x: k[0] + k[1] * x, f=1.0, bcs={"left": fem.Dirichlet(0.0)}))


def through_form(k):
    def form(u, du, x):
        return -5.0, (k[0] + k[1] * u**2) * du

    return ALONG(fem.solve_form(ROD, form, bcs={"left": fem.Dirichlet(0.0)}, **DIRECT))


def through_time(k):
    return jax.vmap(ALONG)(fem.evolve(ROD, 0.0, np.linspace(0, 1, 6), p=k[0], q=k[1], bcs={"left": fem.Neumann(1.0)}))


def through_modes(k):
    return fem.eigenmodes(ROD, 4, p=k[0], q=lambda x: 30 * k[1] * x, bcs=HELD)[0]


@pytest.mark.parametrize("model", [through_solve, *map(slow, [through_form, through_time, through_modes])])
def test_fits_through_every_equation_equal_scipys(model):
    model = jax.jit(model)
    exact = np.asarray(model(np.array([1.5, 0.7])))
    data = exact + np.random.default_rng(0).normal(0, 0.002, exact.shape)
    found = fem.least_squares(model, np.ones(2), data, 0.002)
    best, covariance = by_scipy(model, np.ones(2), data, 0.002, diff_step=1e-4)
    assert found.converged
    close(found.params, best, 1e-6)
    close(found.covariance, covariance, 1e-5)


@pytest.mark.slow
def test_a_step_on_which_the_solve_fails_is_shortened():
    """u is 1/p, so the first step from p = 10 ends at p = -80."""

    def model(p):
        return ALONG(fem.solve(ROD, p=jnp.maximum(p, 0), f=1.0, bcs={"left": fem.Dirichlet(0.0)}, **DIRECT))

    x = np.linspace(0.1, 1, 10)
    found = fem.least_squares(model, 10.0, x - x**2 / 2, 0.01)
    assert found.converged
    close(found.params, 1.0)
    with pytest.raises(ValueError, match="fails at the starting params: .*singular"):
        fem.least_squares(model, -1.0, x, 0.01)


def test_bounds_hold_as_in_scipy():
    for low, high in [([0, 0, 0.6], [9, 9, 9]), ([0, 0, 0], [1.5, 1, 9]), ([0, 0, 0], [9, 9, 9])]:
        found = fem.least_squares(decay, np.ones(3), DATA, 0.02, bounds=(np.array(low), np.array(high)))
        best, _ = by_scipy(decay, np.ones(3), DATA, 0.02, bounds=(low, high), method="dogbox")
        assert found.converged and found.at_bound.tolist() == ((best == low) | (best == high)).tolist()
        close(found.params, best, 1e-7)


def test_many_bounds_at_once_equal_nonnegative_least_squares():
    matrix, data = np.exp(-((T[:, None] - np.linspace(0, 4, 20)) ** 2) * 4), np.sin(3 * T) + NOISE
    found = fem.least_squares(lambda k: matrix @ k["c"], {"c": np.ones(20)}, data, 1.0, bounds={"c": (0, None)})
    assert found.converged and "at a bound" in str(found)
    close(found.params["c"], optimize.nnls(matrix, data)[0], 1e-8, 1e-10)


@pytest.mark.filterwarnings("ignore:.*has no gradient")
def test_what_the_data_do_not_determine_is_reported():
    def model(k):
        return decay([k["a"] * k["b"], k["rate"], 0.5]) + 0 * k["unused"]

    with pytest.warns(UserWarning, match=r"do not determine params\['a'\], params\['b'\], params\['unused'\]:"):
        found = fem.least_squares(model, {"a": 1.0, "b": 4.0, "rate": 1.0, "unused": 3.0}, DATA, 0.02)
    best, covariance = by_scipy(lambda k: decay([*k, 0.5]), np.ones(2), DATA, 0.02)
    a, b, rate, unused = found.params.values()
    assert not found.converged and not found.identifiable and str(found).count("not identifiable") == 3
    close([a * b, rate, unused, found.std["rate"]], [*best, 3.0, covariance[1, 1] ** 0.5], 1e-6)
    assert np.linalg.matrix_rank(found.free_directions) == len(found.free_directions) == 2
    close(found.free_directions @ np.array([[b, 0], [a, 0], [0, 1], [0, 0]]), np.zeros((2, 2)), 0, 1e-9)


def test_fewer_data_than_parameters_are_reported():
    with pytest.warns(UserWarning) as said:
        found = fem.least_squares(lambda k: jnp.stack([k[0] + k[1], k[2]]), np.zeros(3), [1.0, 2.0])
    assert ["do not determine" in str(said[0].message), "Pass std" in str(said[1].message)] == [True, True]
    assert np.isinf(found.std[:2]).all() and np.isnan(found.std[2]) and not found.identifiable


@pytest.mark.slow
def test_intervals_cover_the_truth_as_often_as_they_should():
    truth, exact = np.array([1.5, 0.7]), np.asarray(jax.jit(through_solve)(np.array([1.5, 0.7])))
    sets = exact + np.random.default_rng(0).normal(0, 0.002, (1000, 10))
    found = fem.batch(lambda data: fem.least_squares(through_solve, np.ones(2), data, 0.002), sets)
    assert found.converged.all() and found.covariance.shape == (1000, 2, 2)
    covered = (np.abs(found.params - truth) < stats.norm.ppf(0.975) * found.std).sum(0)
    low, high = stats.binom.interval(0.995, 1000, 0.95)
    assert (low <= covered).all() and (covered <= high).all()
    close(found.chi_square.mean(), 8, 0, 3 * (2 * 8 / 1000) ** 0.5)


@pytest.mark.every_jax
def test_a_mapped_fit_equals_each_fit_alone():
    sets = np.stack([DATA, DATA * 2, DATA * np.nan])
    found = jax.jit(jax.vmap(lambda data: fem.least_squares(decay, np.ones(3), data, 0.02, max_steps=30)))(sets)
    alone = fem.least_squares(decay, np.ones(3), sets[1], 0.02)
    close([found.params[1], found.std[1]], [alone.params, alone.std])
    close(found.history[1], np.pad(alone.history, (0, 30 - alone.steps), "edge"))
    assert found.converged.tolist() == [True, True, False] and np.isnan(found.params[2]).all()
    assert found.sample(jax.random.key(0), 5).shape == (5, 3, 3)


@pytest.mark.parametrize(
    "mode, bounds", [pytest.param(jax.jacrev, None, marks=pytest.mark.every_jax), slow(jax.jacfwd, (0.6, None))]
)
def test_derivatives_of_the_estimate_equal_differences(mode, bounds):
    """The residuals are large, so Gauss-Newton's Hessian in place of the whole one would be wrong."""

    def outcome(s):
        def model(k):
            return k[0] * jnp.exp(-k[1] * (T + s * T**2 / 9)) + k[2]

        prior, limits = fem.normal(1.0 + s, 0.5 + s), bounds and (bounds[0] + s / 9, None)
        found = fem.least_squares(
            model, np.ones(3), DATA + (0.3 + s) * np.sin(3 * T), 0.1 + s / 9, prior=prior, bounds=limits, tol=1e-16
        )
        return jnp.concatenate([found.params, found.std, found.chi_square[None], found.predicted])

    close(jax.jit(mode(outcome))(0.0), slope(outcome, 0.0, 1e-2), 1e-4, 1e-5)


def test_an_unfinished_fit_has_no_derivative():
    def best(data):
        return fem.least_squares(decay, np.ones(3), data, 0.02, max_steps=1).params

    assert np.isnan(jax.jit(lambda data: jax.jvp(best, (data,), (data,))[1])(DATA)).all()


def test_an_interrupted_fit_goes_on_from_its_best_point(monkeypatch, capsys):
    whole, advance = fem.least_squares(decay, np.ones(3), DATA, 0.02), minimum.advance

    def until_interrupted(misfit, search, *rest):
        if search.steps == 2:
            raise KeyboardInterrupt
        return advance(misfit, search, *rest)

    with monkeypatch.context() as patched, pytest.warns(UserWarning, match="interrupted after 2 steps"):
        patched.setattr(minimum, "advance", until_interrupted)
        part = fem.least_squares(decay, np.ones(3), DATA, 0.02, progress=True)
    assert part.interrupted and not part.converged and "interrupted" in str(part) and "step" in capsys.readouterr().err
    close(part.history, whole.history[:3])
    rest = fem.least_squares(decay, part.params, DATA, 0.02)
    assert rest.steps == whole.steps - 2
    close(rest.params, whole.params)
    with pytest.warns(UserWarning, match="did not converge in 1 steps"):
        assert "NOT converged" in str(fem.least_squares(decay, np.ones(3), DATA, 0.02, max_steps=1))


def test_a_minimum_past_where_the_model_fails_is_not_called_converged():
    with pytest.warns(UserWarning, match="did not converge"):
        found = fem.least_squares(lambda k: jnp.where(k > 1, k, jnp.nan) * np.ones(3), 2.0, np.zeros(3), 1.0)
    assert not found.converged and found.params > 1


def test_float32_reaches_its_precision(float32):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = fem.least_squares(lambda k: k[0] * jnp.exp(-k[1] * np.float32(T)) + k[2], np.ones(3), DATA, 0.02)
    best, covariance = optimize.curve_fit(lambda t, a, b, c: a * np.exp(-b * t) + c, T, DATA, None, 0.02 + 0 * T, True)
    assert found.params.dtype == found.std.dtype == np.float32
    close([found.params, found.std], [best, np.diag(covariance) ** 0.5], 1e-4)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"data": DATA[1:]}, r"data has shape \(29,\), but the model predicts shape \(30,\)"),
        ({"data": DATA[:, None]}, "data has shape"),
        ({"data": {"u": DATA}}, "data must have the structure"),
        ({"data": np.where(T > 2, np.nan, DATA)}, "data must be finite"),
        ({"std": 0.0}, "std must be .*positive"),
        ({"std": -np.ones(30)}, "std must be .*positive"),
        ({"std": np.ones(7)}, "std has shape"),
        ({"params": np.array([1, np.nan, 1])}, "params must be finite"),
        ({"params": {}}, "no parameters"),
        ({"bounds": (2, None)}, "entry 0 of params starts at 1, outside its bounds"),
        ({"bounds": (3, 0)}, "bounds for params must be"),
        ({"bounds": 0}, "bounds for params must be a pair"),
        ({"bounds": {"a": (0, 1)}}, "bounds is a dict"),
        ({"params": {"rate": 1.0}, "bounds": {"rat": (0, 1)}}, "bounds names 'rat'.*Did you mean"),
        ({"std": None, "prior": fem.normal(0, 1)}, "std is needed with a prior"),
        ({"prior": fem.normal(np.zeros(2), 1)}, "prior's mean has shape"),
        ({"prior": 0.3}, "prior for params must come from matern or normal"),
        ({"model": DATA}, "the model"),
        ({"max_steps": -1}, "max_steps"),
        ({"tol": 0}, "tol"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fem.least_squares(**{"model": decay, "params": np.ones(3), "data": DATA, "std": 0.02} | changes)


def test_a_start_with_no_finite_result_is_refused():
    with pytest.raises(ValueError, match="result is not finite at the starting params"):
        fem.least_squares(decay, np.array([1, -1e3, 1]), DATA, 0.02)
