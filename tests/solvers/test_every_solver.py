"""What all the solvers have in common."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import HELD, SQUARE, by_dense_lu, by_scipy, close, slow, unit_space

import jaxfem as fem

BCS = {"left": fem.Dirichlet(1.0), "right": fem.Robin(2.0, 1.0)}
# On so small a mesh, "auto" has exact factors, and is then the same program as "gmres".
ALL = ["direct", *map(slow, ["cg", "cholesky", "gmres", by_dense_lu])]


def terms(k):
    return {"p": lambda x: k[0] + x[0], "q": k[1], "f": 1.0, "bcs": BCS}


@pytest.fixture(scope="module")
def by_algebra():
    """The system is affine in the parameters, so three assemblies and a dense solve give every derivative."""
    systems = [fem.assemble(SQUARE, **terms(k)) for k in np.array([[0.0, 0], [1, 0], [0, 1]])]
    (A, *As), (b, *bs) = [np.asarray(A.todense()) for A, _ in systems], [np.asarray(b) for _, b in systems]
    dA, db = np.array(As) - A, np.array(bs) - b

    def derivatives(k):
        inverse = np.linalg.inv(A + np.tensordot(k, dA, 1))
        u = inverse @ (b + k @ db)
        du = (db - dA @ u) @ inverse.T
        mixed = np.einsum("iab,jb->ija", dA, du)
        return u @ u, 2 * du @ u, 2 * du @ du.T - 2 * (mixed + mixed.swapaxes(0, 1)) @ inverse.T @ u

    return derivatives


@pytest.mark.parametrize("solver", ALL)
def test_values_gradients_and_batched_hessians_are_those_of_dense_algebra(solver, by_algebra):
    def size(k):
        return (fem.solve(SQUARE, **terms(k), solver=solver) ** 2).sum()

    def with_hessian(k):
        hessian, (value, gradient) = jax.jacfwd(
            lambda k: ((both := jax.value_and_grad(size)(k))[1], both), has_aux=True
        )(k)
        return value, gradient, hessian

    points = np.array([[1.0, 2.0], [0.3, 5.0], [2.0, 0.0]])
    for found, expected in zip(jax.jit(jax.vmap(with_hessian))(points), zip(*map(by_algebra, points))):
        close(found, expected, 1e-9)


@pytest.mark.parametrize(
    "solver", ["cg", "direct", by_dense_lu, "cholesky", slow("gmres"), slow("auto"), slow(by_scipy)]
)
def test_singular_systems_and_bad_data_get_the_same_verdict(solver):
    def status(p, q, f, bcs):
        u, info = fem.solve(SQUARE, p=p, q=q, f=f, bcs=bcs, solver=solver, return_info=True)
        assert np.isnan(u).all() != info.converged
        return info.status

    loose, tied = ({"left": fem.Robin(alpha, 0.0)} for alpha in (0.0, 1.0))
    assert status(1.0, 0.0, 1.0, tied) == fem.Status.CONVERGED
    assert status(1.0, 0.0, 1.0, loose) == status(1.0, 0.0, 0.0, loose) == fem.Status.NOT_HELD
    assert status(np.nan, 0.0, 1.0, tied) == status(1.0, 0.0, np.inf, tied) == fem.Status.NOT_FINITE


@pytest.mark.parametrize("solver", ["direct", slow(by_dense_lu), slow("gmres")])
def test_a_resonance_is_singular_even_with_no_load(solver):
    # u = 1 - x satisfies both conditions with no load.
    bcs = {"left": fem.Robin(-1.0, 0.0), "right": fem.Dirichlet(0.0)}
    for f in (0.0, 1.0):
        assert fem.solve(SQUARE, f=f, bcs=bcs, solver=solver, return_info=True)[1].status == fem.Status.SINGULAR


@pytest.mark.parametrize("solver", ["direct", slow(by_dense_lu), slow(by_scipy)])
def test_the_gradient_through_an_unsymmetric_matrix_is_right(solver):
    def total(a):
        terms = {"p": jnp.array([[2, a], [0.3, 1]]), "f": 1.0, "bcs": {"left": fem.Dirichlet(1.0)}}
        A, b = fem.assemble(SQUARE, **terms)
        return (
            jnp.stack([fem.solve(SQUARE, **terms, solver=solver), jnp.linalg.solve(A.todense(), b)])
            @ SQUARE.points[:, 1]
        )

    close(*jax.jit(jax.jacrev(total))(-0.8), 1e-9)


@pytest.mark.every_jax
def test_iterations_count_the_products_with_the_matrix():
    def count(**options):
        return fem.solve(SQUARE, f=1.0, bcs=HELD, return_info=True, **options)[1].iterations

    # One product starts a run of CG, and one finds what it left.
    assert [count(max_iterations=limit) for limit in (3, 5)] == [5, 7]
    assert count(solver="direct") == 2 < count(solver="cg", tol=1e-3) < count(solver="cg") < 40
    assert fem.solve(unit_space("line", 10, 2), f=1.0, bcs=HELD, return_info=True)[1].iterations == 2


def test_the_default_solver_is_jaxs_cg(monkeypatch):
    monkeypatch.setattr("jax.scipy.sparse.linalg.cg", lambda A, b, *_, **__: (jnp.nan * b, None))
    V = unit_space("triangle", 7)
    assert not jax.jit(lambda: fem.solve(V, f=1.0, bcs=HELD, tol=np.float32(1e-9), return_info=True))()[1].converged


@pytest.mark.parametrize("solver", ["direct", slow(by_dense_lu)])
def test_project_and_a_mean_take_any_solver(solver):
    x = SQUARE.points[:, 0]
    close(fem.project(SQUARE, lambda x: 1 + x[0], solver=solver), 1 + x)
    bcs = {"left": fem.Neumann(-1.0), "right": fem.Neumann(1.0)}
    close(fem.solve(SQUARE, bcs=bcs, mean=2.0, solver=solver), 1.5 + x)


def test_an_unknown_solver_is_refused_with_the_choices():
    with pytest.raises(ValueError, match="Did you mean 'direct'"):
        fem.solve(SQUARE, bcs=HELD, solver="Direct")
