import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skfem
from skfem.models.elasticity import lame_parameters, linear_elasticity
from support import DIRECT, close, scrambled, shaken, slope, slow, unit_mesh, unit_space

import jaxfem as fem

MATERIAL = {"E": 200.0, "nu": 0.3}
ROLLERS = {"left": fem.Dirichlet(0.0, component=0), "bottom": fem.Dirichlet(0.0, component=1)}


@pytest.mark.parametrize(
    ("form", "strains", "out_of_plane"),
    [
        (fem.plane_stress, [1, -0.3], 0),
        slow(fem.plane_strain, [0.91, -0.39], 0.3),
        slow(fem.linear_elastic, [1, -0.3, -0.3], 0),
    ],
)
def test_a_distorted_patch_under_tension_has_uniform_stress(form, strains, out_of_plane):
    dim = len(strains)
    V = fem.lagrange(scrambled(shaken(unit_mesh("quadrilateral" if dim == 2 else "hexahedron", 3))), components=dim)
    bcs = {**ROLLERS, "right": fem.Neumann(2 * np.eye(dim)[0])} | ({"back": fem.Dirichlet(0.0, 2)} if dim == 3 else {})
    u = fem.solve_form(V, form, coefficients=MATERIAL, bcs=bcs, **({} if form is fem.plane_stress else DIRECT))
    close(u, V.points * strains / 100, 0, 1e-13)

    def equivalent(u, du, x, **material):
        return fem.von_mises(form(u, du, x, **material)[1], 2 * out_of_plane)

    close(
        fem.cell_average(V, u, equivalent, coefficients=MATERIAL).values,
        2 * (1 - out_of_plane + out_of_plane**2) ** 0.5,
    )


@pytest.mark.slow
def test_a_cantilever_agrees_with_scikit_fem_within_forty_multigrid_iterations():
    mesh = fem.box((0, 0, 0), (3, 1, 1), (24, 8, 8))
    V = fem.lagrange(mesh, components=3)
    options = {"solver": "cg", "tol": 1e-9, "max_iterations": 40}
    u = fem.solve_form(
        V, fem.linear_elastic, coefficients=MATERIAL, f=[0, 0, -1], bcs={"left": fem.Dirichlet(0.0)}, **options
    )
    basis = skfem.Basis(
        skfem.MeshTet(mesh.points.T.copy(), mesh.cells.T.copy()), skfem.ElementVector(skfem.ElementTetP1())
    )
    A, b = (
        linear_elasticity(*lame_parameters(200.0, 0.3)).assemble(basis),
        skfem.LinearForm(lambda v, w: -v[2]).assemble(basis),
    )
    close(u, skfem.solve(*skfem.condense(A, b, D=basis.get_dofs(lambda x: x[0] == 0))).reshape(-1, 3), 0, 1e-8)


@pytest.mark.slow
def test_manufactured_elasticity_converges_at_its_optimal_order():
    def exact(x):
        return jnp.array([jnp.sin(2 * x[0] + x[1]), jnp.exp(x[0] * x[1])])

    def load(x):
        stress_slopes = jax.jacfwd(lambda x: fem.plane_strain(0, jax.jacfwd(exact)(x), x, **MATERIAL)[1])(x)
        return -jnp.trace(stress_slopes, axis1=1, axis2=2)

    def errors(V):
        u = fem.solve_form(
            V, fem.plane_strain, coefficients=MATERIAL, f=load, bcs={"boundary": fem.Dirichlet(exact)}, **DIRECT
        )
        return jnp.array([fem.error(V, u, exact, norm) for norm in ("L2", "H1")])

    coarse, fine = (errors(unit_space("triangle", n, 2, components=2)) for n in (8, 16))
    close(np.log2(coarse / fine), [3, 2], 0, 0.1)


@pytest.mark.slow
def test_the_neo_hookean_stress_is_the_derivative_of_its_energy():
    lam, mu = lame_parameters(200.0, 0.3)

    def energy(du):
        F = jnp.eye(len(du)) + du
        return mu / 2 * (F**2).sum() - mu * jnp.log(jnp.linalg.det(F)) + lam / 2 * jnp.log(jnp.linalg.det(F)) ** 2

    for dim in (2, 3):
        du = jnp.asarray(np.random.default_rng(dim).normal(0, 0.2, (dim, dim)))
        close(fem.neo_hookean(0, du, 0, **MATERIAL)[1], jax.grad(energy)(du))
    close(fem.neo_hookean(0, 1e-13 * du, 0, **MATERIAL)[1], fem.linear_elastic(0, 1e-13 * du, 0, **MATERIAL)[1])


@pytest.mark.slow
def test_a_neo_hookean_block_under_pressure_shrinks_evenly_and_has_its_gradient():
    V, (lam, mu) = unit_space("triangle", 3, components=2), lame_parameters(200.0, 0.3)

    @jax.jit
    @jax.value_and_grad
    def stretch(pressure):
        squeeze = fem.Flux(lambda u, x, n: -pressure * n)
        return (
            1
            + fem.solve_form(
                V, fem.neo_hookean, coefficients=MATERIAL, bcs={**ROLLERS, "top": squeeze, "right": squeeze}, **DIRECT
            )[-1, 0]
        )

    close(stretch(-(mu * (0.6 - 1 / 0.6) + 2 * lam * np.log(0.6) / 0.6))[0], 0.6)
    close(stretch(100.0)[1], slope(lambda pressure: stretch(pressure)[0], 100.0, 0.1), 1e-7)


@pytest.mark.parametrize("solver", ["direct", slow("auto"), slow("cg")])
def test_a_body_that_can_rotate_is_singular_even_under_a_balanced_load(solver):
    V = unit_space("triangle", 6, components=2)
    pivoted = {"left": fem.Dirichlet(0.0, component=1), "bottom": fem.Dirichlet(0.0, component=0)}
    with pytest.raises(fem.SolveError, match="free to rotate"):
        fem.solve_form(V, fem.plane_stress, coefficients=MATERIAL, f=[1, 1], bcs=pivoted, solver=solver)


def test_results_take_vector_fields():
    V = unit_space("triangle", 3, 2, components=2)
    u = fem.project(V, lambda x: jnp.array([x[0] * x[1], 2.0]), **DIRECT)
    close(fem.evaluate(V, u, [0.2, 0.7]), [0.14, 2])
    close(fem.gradient(V, u, [[0.2, 0.7]]), [[[0.7, 0.2], [0, 0]]], 0, 1e-10)
    close(fem.integrate(V, u, over="right"), [0.5, 2])
    scalars = fem.lagrange(V.mesh)
    close(fem.derive(V, u, lambda u, du, x: jnp.trace(du), scalars), scalars.points[:, 1], 0, 1e-10)
