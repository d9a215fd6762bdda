import functools
import os
import sys
import types
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import HELD, SQUARE, by_scipy, close, run_python, slow, to_digits, unit_space

import jaxfem as fem
from jaxfem.equations import steady
from jaxfem.host import sparse_factors
from jaxfem.host.cache import factor_cache

pytestmark = pytest.mark.every_jax

LEFT = {"left": fem.Dirichlet(0.0)}
WIND = np.array([1, 0.5])
space = functools.cache(unit_space)
HARD = {
    "Helmholtz": (lambda **options: fem.solve(space("triangle", 160), q=-25.0, f=1.0, bcs=LEFT, **options), "0.10115"),
    "anisotropic": (
        lambda **options: fem.solve(space("triangle", 160), p=np.diag([1e-6, 1]), f=1.0, bcs=LEFT, **options),
        "5.0e5",
    ),
    "Helmholtz in 3D": (
        lambda **options: fem.solve(space("tetrahedron", 28), q=-625.0, f=1.0, bcs=HELD, **options),
        "0.14661",
    ),
    "advection": (
        lambda **options: fem.solve_form(
            space("triangle", 250), lambda u, du, x: (WIND @ du, 0.003 * du), f=1.0, bcs=HELD, **options
        ),
        "0.98240",
    ),
}


@pytest.fixture(params=["scipy", "rslab"])
def library(request, monkeypatch):
    if request.param == "rslab":
        pytest.importorskip("rslab", "1.14")
    monkeypatch.setattr("jaxfem.solvers.direct._has_rslab", lambda: request.param == "rslab")


@pytest.fixture
def factorisations(monkeypatch):
    made, factor = [], sparse_factors.factor_sparse
    factor_cache().drop_where(lambda _: True)
    monkeypatch.setattr(sparse_factors, "factor_sparse", lambda *arguments: made.append(1) or factor(*arguments))
    return made


def ramp(p, f=0.0):
    """u = x / p, if there is no load."""
    return fem.solve(SQUARE, p=p, f=f, bcs={**LEFT, "right": fem.Neumann(1.0)}, solver="direct")


@pytest.mark.parametrize("name", ["Helmholtz", *map(slow, list(HARD)[1:])])
def test_hard_regular_problems_have_their_reference_values(name):
    solve, largest = HARD[name]
    to_digits(solve(solver="direct").max(), largest)


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
@pytest.mark.filterwarnings("ignore:the default solver did not converge")
def test_a_call_that_names_no_solver_has_the_same_values(name, monkeypatch):
    # The default only has to fail, which it does ten times as soon like this.
    monkeypatch.setattr("jaxfem.linear.settings.DEFAULT_ITERATIONS", 300)
    solve, largest = HARD[name]
    to_digits(solve().max(), largest)


def test_only_a_call_outside_transformations_with_no_solver_or_limit_falls_back(monkeypatch):
    # Given thousands of iterations, CG solves this indefinite system on some processors and not on others.
    monkeypatch.setattr("jaxfem.linear.settings.DEFAULT_ITERATIONS", 20)
    terms = {"p": fem.PerCell(np.random.default_rng(0).choice([-1, 1.3], SQUARE.n_cells)), "f": 1.0, "bcs": HELD}
    A, b = fem.assemble(SQUARE, **terms)
    with pytest.warns(UserWarning, match='solver="direct".*Under jit') as caught:
        close(fem.solve(SQUARE, **terms), np.linalg.solve(A.todense(), b), 0, 1e-10)
    assert caught[0].filename == __file__
    for named in ({"solver": "cg"}, {"max_iterations": 20}):
        with pytest.raises(fem.SolveError, match='solver="direct"'):
            fem.solve(SQUARE, **terms, **named)
    with warnings.catch_warnings(action="error"):
        u, _ = jax.jvp(lambda f: fem.solve(SQUARE, **terms | {"f": f}), (1.0,), (1.0,))
    assert np.isnan(u).all()


@pytest.mark.slow
def test_a_default_that_cannot_converge_soon_gives_way(monkeypatch):
    attempts, solve_problem = [], steady.solve_problem

    def noted(*arguments):
        attempts.append(solve_problem(*arguments))
        return attempts[-1]

    monkeypatch.setattr(steady, "solve_problem", noted)
    with pytest.warns(UserWarning, match="sparse factors"):
        u = fem.solve(space("triangle", 160), q=-2500.0, f=1.0, bcs=LEFT)
    assert attempts[0][1].status == fem.Status.ITERATION_LIMIT and attempts[0][1].iterations < 250
    A, b = fem.assemble(space("triangle", 160), q=-2500.0, f=1.0, bcs=LEFT)
    close(u, by_scipy(A)(np.asarray(b)), 0, 1e-8 * np.abs(u).max())


def test_a_batch_of_loads_and_a_gradient_each_factor_once(factorisations):
    def response(point):
        return ramp(2.0, fem.PointSources(point, 1.0))

    points = np.random.default_rng(0).uniform(0.1, 0.9, (32, 2))
    right = SQUARE.points[:, 0] == 1
    # By reciprocity, a source at x adds x / p to the average over the right side.
    ends = np.trapezoid(jax.jit(jax.vmap(response))(points)[:, right], SQUARE.points[right, 1])
    close(ends, (1 + points[:, 0]) / 2)
    assert len(factorisations) == 1
    close(jax.jit(jax.value_and_grad(lambda p: ramp(p)[-1]))(4.0), [1 / 4, -1 / 16])
    assert len(factorisations) == 2


def test_equal_steps_and_their_gradient_factor_once(factorisations):
    def heat(p):
        return fem.evolve(SQUARE, 1.0, np.linspace(0, 1, 201), p=p, q=p, solver="direct")[-1].mean()

    close(jax.jit(jax.value_and_grad(heat))(0.5), [np.exp(-0.5), -np.exp(-0.5)], 2e-6)
    assert len(factorisations) == 1


@pytest.mark.slow
def test_modes_and_a_linear_forms_loads_and_gradients_factor_once(factorisations):
    values, _ = fem.eigenmodes(unit_space("quadrilateral", 10, 4), 3, bcs=HELD, solver="direct")
    close(values / np.pi**2, [2, 5, 5], 1e-7)
    assert len(factorisations) == 1

    def end(g):
        bcs = {**LEFT, "right": fem.Neumann(g)}
        return fem.solve_form(SQUARE, lambda u, du, x: (0.0, 2 * du), bcs=bcs, solver="direct")[-1]

    close(jax.jit(jax.vmap(jax.value_and_grad(end)))(np.arange(1.0, 33)), [np.arange(1, 33) / 2, np.full(32, 0.5)])
    assert len(factorisations) == 2


def test_a_factor_that_was_dropped_is_made_again(factorisations):
    _, pull_back = jax.vjp(lambda p: ramp(p)[-1], 4.0)
    close(ramp(5.0)[-1], 0.2)
    factor_cache().drop_where(lambda _: True)
    close(pull_back(1.0), -1 / 16)
    assert len(factorisations) == 3


@pytest.mark.slow
def test_threads_and_batches_each_get_their_own_factors(library):
    ps = np.linspace(1, 2, 75)
    end = jax.jit(lambda p: ramp(p)[-1])
    with ThreadPoolExecutor(8) as pool:
        close(list(pool.map(lambda p: float(end(p)), np.tile(ps, 2))), np.tile(1 / ps, 2))
    # More matrices than the cache keeps, inside a batch of loads.
    both = jax.vmap(lambda p: jax.vmap(lambda g: g * ramp(p, 0 * g)[-1])(jnp.array([1.0, 2.0])))
    close(fem.batch(both, ps.reshape(-1, 3), chunk=25).reshape(-1, 2), np.outer(1 / ps, [1, 2]))


@pytest.mark.slow
@pytest.mark.parametrize(("hidden", "count"), [("rslab", 4_000), ("nothing", 2_000)], ids=["scipy", "rslab"])
def test_devices_get_their_own_factors_and_memory_stays_level_over_many_matrices(hidden, count):
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=4"
    done = run_python(
        Path(__file__).with_name("many_factors.py"), hidden, count, env={**os.environ, "XLA_FLAGS": flags}
    )
    assert done.returncode == 0, done.stderr
    devices, error, growth = map(float, done.stdout.split())
    # Each leaked factor would be about 100 kB.
    assert devices == 4 and error < 1e-12 and growth < 20e6


def test_a_saddle_point_with_no_diagonal_is_solved(library):
    # -Δa + b = 0 and a = x: the second equation has no diagonal, and neither has much of a unit in common.
    V = unit_space("triangle", 4, components=2)

    def form(u, du, x):
        return jnp.array([u[1], u[0] - x[0]]), jnp.stack([1e9 * du[0], 0 * du[1]])

    bcs = {"left": fem.Neumann([-1e9, 0]), "right": fem.Neumann([1e9, 0])}
    u = fem.solve_form(V, form, f=[2e9, 0], bcs=bcs, solver="direct")
    close(u / np.array([1, 1e9]), np.column_stack([V.points[:, 0], np.full(V.n_dofs, 2)]), 0, 1e-10)


def test_a_skew_matrix_is_not_taken_for_singular():
    V, bcs = unit_space("line", 11), {**LEFT, "right": fem.Dirichlet(1.0)}
    close(fem.solve_form(V, lambda u, du, x: (du, 0 * du), f=1.0, bcs=bcs, solver="direct"), V.points, 0, 1e-14)


def test_an_island_that_p_cuts_off_is_singular_though_its_load_balances():
    centres = SQUARE.mesh.points[SQUARE.mesh.cells].mean(1)
    ring = np.abs(np.abs(centres - 0.5).max(1) - 7 / 32) < 1 / 32
    with pytest.raises(fem.SolveError, match="singular"):
        ramp(fem.PerCell(1.0 - ring))


def test_float32_solves_a_line_whose_condition_number_is_1e10(float32):
    V = unit_space("line", 2**15, 2)
    u = fem.solve(V, q=1.0, f=lambda x: x, bcs=HELD, solver="direct")
    assert u.dtype == np.float32
    # Each row of the residual rounds a flux of about 0.15, and those errors add up at random.
    close(u, V.points - np.sinh(V.points) / np.sinh(1), 0, 0.15 * np.finfo(np.float32).eps * V.n_dofs**0.5)


def test_a_factor_that_would_not_fit_is_refused_before_anything_is_factored(library, factorisations, monkeypatch):
    V = space("tetrahedron", 12)
    monkeypatch.setattr("jaxfem.base.limits.memory_bytes", lambda: 3 * 10**6)
    with pytest.raises(ValueError, match='sparse factor of 2,197 unknowns.*GB of memory.*solver="cg"'):
        jax.eval_shape(lambda p: fem.solve(V, p=p, f=1.0, bcs=HELD, solver="direct"), 1.0)
    assert not factorisations


def test_memory_that_runs_out_on_the_host_is_a_verdict(library, monkeypatch):
    end = jax.jit(lambda p: fem.solve(SQUARE, p=p, f=1.0, bcs=HELD, solver="direct", return_info=True))
    assert end(1.0)[1].converged
    monkeypatch.setattr("jaxfem.base.limits.memory_bytes", lambda: 10**4)
    u, info = end(1.2345)
    assert np.isnan(u).all()
    with pytest.raises(fem.SolveError, match='do not fit in memory.*solver="cg"'):
        fem.check(info)


def test_rslab_is_loaded_by_a_thread_that_lasts():
    """Otherwise its allocator crashes in whichever later thread gets the same address."""
    pytest.importorskip("rslab", "1.14")
    script = """
import sys, threading, jax, jaxfem as fem
loaders = []
note = lambda name: "_rslab" in name and loaders.append(threading.current_thread())
sys.addaudithook(lambda event, arguments: event == "import" and note(arguments[0]))
V = fem.lagrange(fem.interval(0, 1, 4))
thread = threading.Thread(target=jax.eval_shape, args=[lambda: fem.solve(V, q=1.0, solver="direct")])
thread.start()
thread.join()
print(loaders[0].is_alive())
"""
    assert run_python("-c", script).stdout == "True\n"


@pytest.mark.every_jax
def test_sparse_factors_serve_a_thread_that_outlives_the_main_script():
    script = """
import threading, jaxfem as fem
def later():
    threading.main_thread().join()
    print(fem.solve(fem.lagrange(fem.interval(0, 1, 4)), q=1.0, f=3.0, solver="direct").max())
threading.Thread(target=later).start()
"""
    done = run_python("-c", script)
    assert done.stdout, done.stderr
    close(float(done.stdout), 3, 1e-6)


def test_an_unknown_release_of_rslab_is_passed_over_with_a_word(monkeypatch):
    monkeypatch.setitem(sys.modules, "rslab", types.SimpleNamespace(__version__="3.0.0"))
    with pytest.warns(UserWarning, match="rslab 3.0.0 is passed over"):
        close(fem.solve(unit_space("line", 4), q=1.0, f=3.0, solver="direct"), 3)
