import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import HELD, SQUARE, close, unit_mesh, unit_space

import jaxfem as fem

pytestmark = pytest.mark.every_jax

LINE = unit_space("line", 10, 2)
ENDS = {"left": fem.Dirichlet(0.0), "right": fem.Neumann(0.0)}


@pytest.mark.parametrize(
    ("V", "arguments", "message"),
    [
        (LINE, {"f": np.nan}, "not finite"),
        (LINE, {"p": lambda x: jnp.log(x - 0.5)}, "not finite"),
        (LINE, {"bcs": {"boundary": fem.Dirichlet(np.inf)}}, "not finite"),
        (unit_space("line", 1), {"bcs": {"boundary": fem.Dirichlet(np.nan)}}, "not finite"),
        (LINE, {"p": 0.0}, "singular"),
        (LINE, {"p": fem.PerCell(np.arange(10) != 4), "bcs": ENDS}, "singular"),
        (unit_space("line", 10), {"p": fem.PerCell(np.arange(10) != 4), "bcs": ENDS}, "singular"),
        (LINE, {"q": 0.0, "bcs": None}, "singular: nothing holds"),
        (LINE, {"bcs": {"left": fem.Robin(-1, 0), "right": fem.Dirichlet(0.0)}}, "singular to working precision"),
        (
            LINE,
            {"f": 0.0, "bcs": {"left": fem.Robin(-1, 0), "right": fem.Dirichlet(0.0)}},
            "singular to working precision",
        ),
        (LINE, {"max_iterations": 0}, "did not converge.*max_iterations"),
        (LINE, {"q": -50.0, "solver": "cholesky"}, "not positive definite.*gmres"),
        (fem.move(LINE, np.linspace(0, 1, 11)[[0, 1, 2, 4, 3, *range(5, 11)]]), {}, "cell 3 is tangled"),
        (SQUARE, {"f": np.nan}, "not finite"),
        (SQUARE, {"p": 0.0}, "singular"),
        (SQUARE, {"max_iterations": 3}, "did not converge.*max_iterations"),
        (SQUARE, {"q": -100.0, "solver": "cholesky"}, "not positive definite.*gmres"),
    ],
)
def test_each_failure_raises_its_own_message(V, arguments, message):
    with pytest.raises(fem.SolveError, match=message):
        fem.solve(V, **{"f": 1.0, "bcs": HELD, **arguments})


def test_a_piece_that_nothing_holds_is_named_by_a_cell_even_with_no_load():
    one = unit_mesh("triangle", 2)
    mesh = fem.Mesh(
        [*one.points, *one.points + 2], [*one.cells, *one.cells + 9], boundaries={"left": one.boundaries["left"]}
    )
    V = fem.lagrange(mesh)
    with pytest.raises(fem.SolveError, match=r"piece of the mesh with cell (8|9|1\d)\b"):
        fem.solve(V, bcs={"left": fem.Dirichlet(1.0)})
    close(fem.solve(V, bcs={"boundary": fem.Dirichlet(1.0)}), 1)


@pytest.mark.parametrize("V", [LINE, SQUARE], ids=["1D", "2D"])
def test_a_failure_spoils_only_its_own_member_and_its_gradient(V):
    def peak(p, f):
        u, info = fem.solve(
            V, p=p, f=f, bcs={"left": fem.Dirichlet(0.0), "right": fem.Dirichlet(0.0)}, return_info=True
        )
        return fem.integrate(V, u), info

    run = jax.jit(jax.vmap(jax.value_and_grad(peak, 1, has_aux=True)))
    (values, info), gradients = run(jnp.array([1, 0, np.nan, 1, 2.0]), jnp.array([1, 1, 1, np.nan, 1.0]))
    assert info.converged.tolist() == [True, False, False, False, True]
    assert np.isnan(values[1:4]).all() and np.isnan(gradients[1:4]).all()
    close([values[::4], gradients[::4]], [[1 / 12, 1 / 24]] * 2, 5e-3)
    with pytest.raises(fem.SolveError, match="3 of 5 solves failed. In member 1, the system is singular"):
        fem.check(info)


def test_a_gradient_whose_adjoint_solve_failed_is_nan():
    value, gradient = jax.value_and_grad(lambda f: fem.solve(SQUARE, f=f, bcs=HELD, max_iterations=2).sum())(0.0)
    assert value == 0 and np.isnan(gradient)


def test_with_return_info_nothing_is_raised_and_the_result_is_nan():
    u, info = fem.solve(SQUARE, f=1.0, bcs=HELD, max_iterations=3, return_info=True)
    assert np.isnan(u).all() and info.status == fem.Status.ITERATION_LIMIT and 1e-6 < info.residual < 1


def test_cholesky_refuses_a_factor_that_would_not_fit(monkeypatch):
    V = unit_space("tetrahedron", 12)
    monkeypatch.setattr("jaxfem.base.limits.memory_bytes", lambda: 10**7)
    with pytest.raises(ValueError, match='Cholesky factor.*GB of memory.*solver="cg"'):
        fem.solve(V, f=1.0, bcs=HELD, solver="cholesky")


def test_a_held_value_that_is_not_finite_fails_unless_a_later_entry_replaces_it():
    V = unit_space("line", 1)
    bcs = {"boundary": fem.Dirichlet(lambda x: 1 / x)}
    assert fem.solve(V, bcs=bcs, return_info=True)[1].status == fem.Status.NOT_FINITE
    close(fem.solve(V, bcs={**bcs, "left": fem.Dirichlet(3.0)}), [3, 1])
