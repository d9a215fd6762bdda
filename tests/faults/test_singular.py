"""Singular systems whose load balances, so that an iteration would find one of their solutions."""

import jax
import numpy as np
import pytest
from scipy import linalg
from support import HELD, SQUARE, by_jacobi, close, slow, unit_space

import jaxfem as fem

RINGS = np.abs(SQUARE.mesh.points[SQUARE.mesh.cells].mean(1) - 0.5).max(1) * 16 // 1
MOAT, OUTSIDE = fem.PerCell(RINGS != 3), fem.PerCell(RINGS > 3)


@pytest.mark.parametrize("solver", ["cg", "direct", *map(slow, ["cholesky", "gmres", "auto", by_jacobi])])
def test_h11_an_island_that_p_cuts_off_is_singular(solver):
    for f in (OUTSIDE, 0.0):
        with pytest.raises(fem.SolveError, match="singular"):
            fem.solve(SQUARE, p=MOAT, f=f, bcs=HELD, solver=solver)


@pytest.mark.slow
def test_an_island_that_something_holds_is_solved():
    terms = {"p": MOAT, "q": fem.PerCell(RINGS < 3), "f": 1.0, "bcs": HELD}
    A, b = fem.assemble(SQUARE, **terms)
    close(fem.solve(SQUARE, **terms, solver="cg"), np.linalg.solve(A.todense(), b), 0, 1e-11)


def test_a_cut_chain_with_no_load_is_singular():
    with pytest.raises(fem.SolveError, match="singular"):
        fem.solve(unit_space("line", 10, 2), p=fem.PerCell(np.arange(10) != 4), bcs={"left": fem.Dirichlet(0.0)})


def test_a_resonance_that_the_load_does_not_excite_is_singular():
    free = np.ix_(*[np.setdiff1d(np.arange(SQUARE.n_dofs), SQUARE.boundary_dofs("boundary"))] * 2)
    pair = (np.asarray(fem.assemble(SQUARE, p=p, q=1 - p)[0].todense())[free] for p in (1.0, 0.0))
    with pytest.raises(fem.SolveError, match="singular"):
        fem.solve(SQUARE, q=-linalg.eigvalsh(*pair)[0], f=lambda x: x[0] - x[1], bcs=HELD, solver="cg", tol=1e-8)


@pytest.mark.slow
def test_the_island_is_singular_in_a_form_and_in_time_unless_it_has_a_capacity():
    terms = {"f": OUTSIDE, "bcs": HELD, "solver": "cg"}
    with pytest.raises(fem.SolveError, match="singular"):
        fem.solve_form(SQUARE, lambda u, du, x, k: (0.0, k * du), coefficients={"k": MOAT}, **terms)
    with pytest.raises(fem.SolveError, match="singular"):
        fem.evolve(SQUARE, 0.0, [0, 1], p=MOAT, capacity=OUTSIDE, **terms)
    assert np.isfinite(fem.evolve(SQUARE, 0.0, [0, 1], p=MOAT, capacity=fem.PerCell(1 + 0 * RINGS), **terms)).all()


@pytest.mark.parametrize("double", [True, False])
def test_fields_that_can_shift_together_are_refused_though_their_load_balances(double):
    def form(u, du, x):
        return {"a": u["a"] - u["b"], "b": u["b"] - u["a"]}, {"a": du["a"] + du["b"] / 3, "b": du["b"]}

    with jax.enable_x64(double), pytest.raises(fem.SolveError, match="singular"):
        V = {"a": fem.lagrange(mesh := fem.rectangle((0, 0), (1, 1), (7, 5))), "b": fem.lagrange(mesh, 2)}
        fem.solve_form(V, form, f={"a": 1.0, "b": -1.0})
