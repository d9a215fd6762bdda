import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import DIRECT, SQUARE, close, quarter_ring, slope, slow, unit_space

import jaxfem as fem

X = SQUARE.points[:, 0]
SIDES = ["left", "top", "right", "bottom"]


def bar(current, impedance):
    return {"left": fem.Dirichlet(1.0), "right": fem.Electrode(current, impedance)}


@pytest.mark.parametrize("impedance", [0.0, 1e-12, 0.5, 1e9])
def test_a_bar_and_its_contact_are_resistances_in_series(impedance):
    bcs = bar(3.0, impedance)
    u = fem.solve(SQUARE, p=2.0, bcs=bcs, **DIRECT)
    close(u, 1 + 1.5 * X)
    close(fem.potentials(SQUARE, u, bcs)["right"], 2.5 + 3 * impedance)


@pytest.mark.slow
@pytest.mark.parametrize("impedance", [0.0, 0.3])
def test_a_ring_has_the_logarithmic_resistance_with_the_default_solver(impedance):
    V, bcs = fem.lagrange(quarter_ring(8), 2), {"left": fem.Electrode(2.0, impedance), "right": fem.Dirichlet(0.0)}
    u = fem.solve(V, p=5.0, bcs=bcs)
    close(fem.potentials(V, u, bcs)["left"], 2 * (np.log(2) / 5 + impedance) / (np.pi / 2), 1e-5)
    close([fem.flux(V, u, name, p=5.0, bcs=bcs) for name in bcs], [2, -2])


@pytest.mark.slow
def test_a_floating_conductor_is_level_and_passes_no_net_current():
    mesh = fem.mark(SQUARE.mesh, boundaries={"strip": lambda x: (x[1] > 0.999) & (abs(x[0] - 0.5) < 0.26)})
    V, bcs = fem.lagrange(mesh), {"left": fem.Dirichlet(0.0), "right": fem.Dirichlet(1.0)}
    # The same by superposition: the strip is held at the level at which nothing flows into it.
    held = [bcs | {"strip": fem.Dirichlet(level)} for level in (0.0, 1.0)]
    cold, hot = (fem.solve(V, f=2.0, bcs=each, **DIRECT) for each in held)
    first, second = (fem.flux(V, u, "strip", f=2.0, bcs=each) for u, each in zip((cold, hot), held))
    u = fem.solve(V, f=2.0, bcs=bcs | {"strip": fem.Electrode(0.0)}, **DIRECT)
    close(u, cold + first / (first - second) * (hot - cold), 0, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("ground", [{"mean": 0.0}, {"q": 0.7}])
def test_electrodes_that_touch_are_reciprocal_and_match_the_complete_electrode_model_in_dense_algebra(ground):
    impedances, p, q = [0.1, 0.0, 2.0, 1e-3], lambda x: 1 + 3 * x[0] * x[1], ground.get("q")

    def potentials(currents):
        bcs = {name: fem.Electrode(*pair) for name, *pair in zip(SIDES, currents, impedances)}
        u = fem.solve(SQUARE, p=p, bcs=bcs, **ground, **DIRECT)
        return jnp.stack(list(fem.potentials(SQUARE, u, bcs).values())), fem.integrate(SQUARE, u)

    patterns = np.eye(4)[:3] - np.eye(4)[3]
    found, integrals = jax.jit(jax.vmap(potentials))(patterns)
    resistances = found @ patterns.T
    close(resistances, resistances.T)
    assert q or np.abs(integrals).max() < 1e-13
    n = SQUARE.n_dofs
    matrix = np.pad(fem.assemble(SQUARE, p=p, q=q)[0].todense(), (0, 4))
    for k, (name, impedance) in enumerate(zip(SIDES, impedances)):
        mass = fem.assemble(SQUARE, p=0.0, bcs={name: fem.Robin(1.0, 0.0)})[0].todense()
        drop = np.hstack([np.eye(n), -np.outer(np.ones(n), np.eye(4)[k])])
        matrix += drop.T @ mass @ drop / (impedance or 1e-8)
    expected = np.linalg.lstsq(matrix, np.pad(patterns, ((0, 0), (n, 0))).T, rcond=1e-14)[0][n:]
    close(resistances, patterns @ expected, 1e-5)


@pytest.mark.slow
def test_the_potential_has_derivatives_by_the_current_the_impedance_and_p():
    V = unit_space("line", 4)

    def potential(k):
        return fem.potentials(V, fem.solve(V, p=k[2], bcs=bar(*k[:2]), **DIRECT), bar(*k[:2]))["right"]

    # It is 1 + current (impedance + 1 / p).
    gradient = jax.jit(jax.grad(potential))
    close(gradient(jnp.array([3.0, 0.25, 2.0])), [0.75, 3, -0.75])
    at_zero = gradient(jnp.array([3.0, 0.0, 2.0]))
    close(at_zero[::2], [0.5, -0.75])
    assert np.isnan(at_zero[1])


@pytest.mark.slow
def test_a_nonlinear_form_takes_electrodes_and_has_second_derivatives():
    def potential(current, impedance):
        bcs = {"left": fem.Dirichlet(0.0), "right": fem.Electrode(current, impedance)}
        u = fem.solve_form(SQUARE, lambda u, du, x: (0.0, (1 + du[0] ** 2) * du), bcs=bcs, **DIRECT)
        return fem.potentials(SQUARE, u, bcs)["right"]

    # The slope s solves s + s³ = current, so s = 1, s' = 1/4 and s'' = -6/64.
    derivatives = jax.jit(lambda *k: jax.jvp(lambda c: jax.value_and_grad(potential)(c, k[1]), k[:1], (1.0,)))
    for z in (0.0, 0.2):
        close(jax.tree.leaves(derivatives(2.0, z)), [1 + 2 * z, 0.25 + z, 0.25 + z, -6 / 64], 1e-9)


@pytest.mark.slow
def test_a_form_with_a_mean_has_a_reverse_gradient():
    V = unit_space("line", 4, 3)
    end = lambda a: fem.solve_form(V, lambda u, du, x: (x - 0.5, a * du), mean=0.0, **DIRECT)[0]  # noqa: E731
    close(jax.jit(jax.value_and_grad(end))(2.0), [1 / 48, -1 / 96])


@pytest.mark.parametrize("form", [slow(None), slow(lambda u, du, x: (0.0, (1 + u**2) * du))])
def test_a_current_that_changes_in_time_is_all_stored_and_levels_an_uneven_start(form):
    V, times = unit_space("triangle", 4), np.linspace(0, 1, 6)
    bcs = {"left": fem.Electrode(fem.InTime(lambda t: 4 * t)), "right": fem.Electrode(-0.5, 0.3)}
    history = fem.evolve(V, lambda x: x[1], times, form=form, bcs=bcs, **DIRECT)
    close(jax.vmap(lambda u: fem.integrate(V, u))(history), 0.5 + 2 * times**2 - times / 2)
    close(np.ptp(history[1:, V.boundary_dofs("left")], axis=1), 0, 0, 1e-12)


@pytest.mark.slow
def test_a_shape_gradient_sees_the_electrodes_area():
    @jax.jit
    def potential(height):
        V = fem.move(SQUARE, SQUARE.mesh.points * jnp.array([1, height]))
        return fem.potentials(V, fem.solve(V, bcs=bar(1.0, 0.5), **DIRECT), bar(1.0, 0.5))["right"]

    close([jax.grad(potential)(2.0), slope(potential, 2.0)], -1.5 / 4, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("impedance", [0.0, 0.1])
def test_electrodes_alone_hold_nothing(impedance):
    bcs = {"left": fem.Electrode(1.0, impedance), "right": fem.Electrode(-1.0, impedance)}
    with pytest.raises(fem.SolveError, match="nothing holds"):
        fem.solve(SQUARE, q=lambda x: 0.0, bcs=bcs)
    with pytest.warns(UserWarning, match="out of balance"):
        fem.solve(SQUARE, bcs=bcs | {"right": fem.Electrode(1.0, impedance)}, mean=0.0, **DIRECT)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fem.solve(SQUARE, bcs={"left": fem.Electrode(1.0)}), "mean=c"),
        (lambda: fem.solve(SQUARE, bcs=bar(1.0, -1.0)), "impedance on 'right' must be finite and not negative"),
        (lambda: fem.solve(SQUARE, bcs=bar([1.0, 2.0], 0.0)), "current on 'right' must be one number"),
        (lambda: fem.solve(SQUARE, bcs={"top": fem.Dirichlet(0.0), "right": fem.Electrode(1.0)}), "shorts it"),
        (lambda: fem.solve(SQUARE, q=1.0, bcs={"top": [fem.Electrode(1.0)] * 2}), "two electrodes"),
        (lambda: fem.solve(unit_space("line", 2, components=2), bcs=bar(1.0, 0.0)), "scalar field"),
        (lambda: fem.eigenmodes(SQUARE, 1, bcs=bar(1.0, 0.0)), "eigenmodes has no place"),
        (lambda: fem.assemble(SQUARE, bcs=bar(1.0, 0.0)), "assemble has no place"),
        (lambda: fem.potentials(SQUARE, X, {}), "no Electrode"),
    ],
)
def test_bad_electrodes_are_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_patterns_of_current_share_the_solves_of_a_derivative():
    V = unit_space("triangle", 4)

    def total(p):
        def solve(current):
            bcs = {"left": fem.Dirichlet(0.0), "right": fem.Electrode(current, 0.5)}
            return fem.solve(V, p=p, bcs=bcs, solver="direct")

        return jax.vmap(solve)(np.arange(77.0)).sum()

    calls = [
        line for line in jax.jit(jax.grad(total)).lower(1.0).as_text().splitlines() if "python_cpu_callback" in line
    ]
    assert calls and not any("<77x" in line or "x77x" in line for line in calls)
