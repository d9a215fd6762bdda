"""The user's own solver."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import HELD, SQUARE, by_dense_lu, by_jacobi, by_scipy, close, run_python, slow, unit_space

import jaxfem as fem
from jaxfem.host.cache import factor_cache

pytestmark = pytest.mark.every_jax

BCS = {"left": fem.Dirichlet(0.0), "right": fem.Neumann(1.0)}


def test_the_function_gets_the_matrix_that_assemble_gives():
    seen, terms = [], {"p": lambda x: 1 + x[1], "q": 2.0, "f": 1.0, "bcs": BCS}

    def factor(A):
        seen.append((np.array(A.data), np.array(A.indices)))
        return by_scipy(A)

    u, (A, b) = fem.solve(SQUARE, **terms, solver=factor), fem.assemble(SQUARE, **terms)
    ((values, places),) = seen
    close(values, A.data)
    close(places, A.indices)
    close(u, np.linalg.solve(A.todense(), b), 0, 1e-12)


def test_an_approximate_solver_is_iterated_to_the_answer():
    u, info = fem.solve(SQUARE, bcs=BCS, solver=by_jacobi, return_info=True)
    close(u, SQUARE.points[:, 0], 0, 1e-11)
    # Each product carries the load one cell further.
    assert info.iterations > 16


@pytest.mark.slow
def test_a_solver_that_is_no_use_fails_loudly():
    with pytest.raises(fem.SolveError, match="did not converge"):
        fem.solve(SQUARE, bcs=BCS, solver=lambda A: lambda b: b * (jnp.arange(len(b)) % 2))


@pytest.mark.parametrize("solver", [by_dense_lu, slow(by_scipy)])
def test_one_matrix_is_factored_once_for_its_loads_and_their_gradients(solver):
    made = []

    def factor(A):
        solve = solver(A)
        jax.debug.callback(lambda _: made.append(1), A.data) if solver is by_dense_lu else made.append(1)
        return solve

    def end(g, p):
        bcs = {**BCS, "right": fem.Neumann(g)}
        return fem.solve(SQUARE, p=p * jnp.array([[1, 0.5], [0, 1]]), bcs=bcs, solver=factor)[-1]

    loads = np.arange(1.0, 33)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(end, 1), (0, None)))(loads, 2.0)
    jax.effects_barrier()
    close([values, slopes], [loads / 2, -loads / 4])
    # A factor on the host cannot be transposed, so an unsymmetric matrix needs a second one.
    assert len(made) == (1 if solver is by_dense_lu else 2)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [by_dense_lu, by_scipy])
def test_time_steps_and_modes_take_the_users_solver(solver):
    V = unit_space("line", 60, 4)
    sine = np.sin(np.pi * V.points)
    last = fem.evolve(V, sine, np.linspace(0, 0.1, 201), bcs=HELD, solver=solver)[-1]
    close(last, np.exp(-0.1 * np.pi**2) * sine, 0, 1e-6)
    close(fem.eigenmodes(V, 2, bcs=HELD, solver=solver)[0], [np.pi**2, 4 * np.pi**2], 1e-10)


@pytest.mark.parametrize(
    ("factor", "kind", "message"),
    [
        (lambda A: A.todense(), TypeError, "must return a function b -> x"),
        (lambda A: lambda b: b[:-1], ValueError, r"a vector like b, \(289,\)"),
        (lambda A: lambda b: (b, None), TypeError, "made of numbers"),
    ],
)
def test_a_wrong_solver_is_explained(factor, kind, message):
    with pytest.raises(kind, match=message):
        fem.solve(SQUARE, bcs=BCS, solver=factor)


def test_a_solver_on_the_host_gets_numpy_arrays_and_may_solve_for_itself():
    seen = []

    def factor(A):
        seen.extend(isinstance(array, np.ndarray) for array in (A.data, A.indices))
        return by_scipy(A)

    close(fem.solve(SQUARE, bcs=BCS, solver=factor), SQUARE.points[:, 0], 0, 1e-12)
    assert seen[-2:] == [True, True]
    lane = factor_cache().threads[0]
    assert lane.submit(lambda: lane.submit(lambda: 1).result(10)).result(20) == 1


def test_a_solver_on_the_host_may_call_jax_on_one_core_in_a_batch_and_from_threads():
    done = run_python(Path(__file__).with_name("crowded_host.py"))
    assert done.returncode == 0, done.stderr
    close(np.array(done.stdout.split(), float), 1 / np.array([1, 2, 3, 4, 1, 1, 2, 3, 4]), 1e-9)


def test_a_solver_on_the_host_says_so_if_jax_has_no_cpu(monkeypatch):
    def only_a_gpu(backend):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "local_devices", only_a_gpu)
    with pytest.raises(ValueError, match="JAX_PLATFORMS=cuda,cpu"):
        jax.jit(lambda: fem.solve(unit_space("line", 37), bcs=BCS, solver="direct"))()
