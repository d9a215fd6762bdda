"""The modes of a weak form's tangent."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import skfem
from scipy.sparse.linalg import eigsh
from skfem.helpers import dot
from skfem.models.elasticity import lame_parameters, linear_elasticity
from support import HELD, close, slow, unit_space

import jaxfem as fem

STEEL, DENSITY = {"E": 200e9, "nu": 0.3}, 7800.0
BEAM = fem.lagrange(fem.rectangle((0, 0), (1, 0.05), (20, 2)), 2, components=2)
CLAMPED = {"left": fem.Dirichlet(0.0)}


def by_scikit_fem(V, k, clamped):
    kind, element = (skfem.MeshTri, skfem.ElementTriP2()) if V.dim == 2 else (skfem.MeshTet, skfem.ElementTetP1())
    basis = skfem.Basis(kind(V.mesh.points.T.copy(), V.mesh.cells.T.copy()), skfem.ElementVector(element))
    K = linear_elasticity(*lame_parameters(*STEEL.values())).assemble(basis)
    M = skfem.BilinearForm(lambda u, v, _: DENSITY * dot(u, v)).assemble(basis)
    if clamped:
        K, M = skfem.condense(K, M, D=basis.get_dofs(lambda x: x[0] == 0), expand=False)
    return np.sort(eigsh(K, k, M, sigma=-1e4)[0])


@pytest.mark.parametrize("solver", [None, slow("direct")])
def test_a_cantilevers_frequencies_are_scikit_fems(solver):
    terms = {"form": fem.plane_strain, "coefficients": STEEL, "bcs": CLAMPED}
    values, modes = fem.eigenmodes(BEAM, 4, **terms, weight=DENSITY, solver=solver, max_iterations=300)
    close(values, by_scikit_fem(BEAM, 4, clamped=True), 1e-8)
    assert modes.shape == (4, BEAM.n_dofs, 2)
    flat = np.reshape(modes, (4, -1))
    close(flat @ np.asarray(fem.assemble(BEAM, p=0.0, q=DENSITY)[0].todense()) @ flat.T, np.eye(4), 0, 1e-10)


@pytest.mark.parametrize("dim", [2, slow(3)])
def test_a_free_body_has_its_zero_modes(dim):
    V = BEAM if dim == 2 else fem.lagrange(fem.box((0, 0, 0), (1, 0.3, 0.2), (8, 3, 3)), components=3)
    form, rigid = (fem.plane_strain, 3) if dim == 2 else (fem.linear_elastic, 6)
    values, _ = fem.eigenmodes(V, rigid + 1, form=form, coefficients=STEEL, weight=DENSITY, max_iterations=300)
    close(values[rigid], by_scikit_fem(V, rigid + 1, clamped=False)[rigid], 1e-8)
    close(values[:rigid] / values[rigid], 0, 0, 1e-9)


@pytest.mark.slow
def test_the_tangent_is_taken_at_u_and_may_be_indefinite():
    # The tangent of -u'' - u³ at u = c is -v'' - 3c² v.
    V = unit_space("line", 60, 4)

    def lowest(c):
        return fem.eigenmodes(V, 3, form=lambda u, du, x: (-(u**3), du), u=jnp.full(V.n_dofs, c), bcs=HELD)[0]

    values, slopes = jax.jit(lambda c: jax.jvp(lowest, (c,), (1.0,)))(20.0)
    close([values, slopes], [(np.pi * np.arange(1, 4)) ** 2 - 1200, [-120] * 3], 1e-9)


@pytest.mark.slow
def test_a_mode_far_below_the_reaction_term_is_found():
    # exp(20 x) has none of the energy (u' - 20 u)².
    values, _ = fem.eigenmodes(unit_space("line", 60, 4), 2, form=lambda u, du, x: (-20 * (du - 20 * u), du - 20 * u))
    close(values, [0, 400 + np.pi**2], 0, 1e-6)


@pytest.mark.slow
def test_a_column_far_past_buckling_has_its_lowest_modes():
    terms = {"form": fem.neo_hookean, "coefficients": STEEL, "u": BEAM.points * [-0.05, 0.02], "bcs": CLAMPED}
    free = np.repeat(BEAM.points[:, 0] > 0, 2)
    K, M = (
        np.asarray(A.todense())[free][:, free]
        for A, _ in (fem.assemble(BEAM, **terms), fem.assemble(BEAM, p=0.0, q=1.0))
    )
    expected = scipy.linalg.eigvalsh(K, M)[:4]
    assert (expected < 0).all()
    close(fem.eigenmodes(BEAM, 4, **terms)[0], expected, 1e-8)


@pytest.mark.slow
def test_elastic_eigenvalues_and_modes_have_their_gradients_through_sparse_factors():
    def first(E, density):
        terms = {"form": fem.plane_stress, "coefficients": {"E": E, "nu": 0.3}, "bcs": CLAMPED}
        values, modes = fem.eigenmodes(BEAM, 1, **terms, weight=density, solver="direct")
        return jnp.log(values[0]) + jnp.log((modes**2).sum())

    # λ is proportional to E / density, and the square of the mode to 1 / density.
    close(jax.jit(jax.grad(first, (0, 1)))(4.0, 2.0), [1 / 4, -1], 1e-7)


@pytest.mark.slow
def test_an_unsymmetric_tangent_is_refused():
    with pytest.raises(fem.SolveError, match="not symmetric"):
        fem.eigenmodes(unit_space("line", 10, 2), 2, form=lambda u, du, x: (du, du), bcs=HELD)
