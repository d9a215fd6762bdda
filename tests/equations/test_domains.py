"""The steady equation in 2D and 3D."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import CELL_TYPES, DIRECT, HELD, close, quarter_ring, scrambled, slope, slow, unit_mesh, unit_space

import jaxfem as fem


def smooth(x):
    return jnp.sin(2 * x[0] + x[1] + 0.3) * jnp.exp(x[-1])


@pytest.mark.parametrize(
    ("cell_type", "degree"),
    [
        (cell_type, degree) if (cell_type, degree) in (("triangle", 4), ("tetrahedron", 1)) else slow(cell_type, degree)
        for cell_type in CELL_TYPES
        for degree in (1, 2, 3, 4)
    ],
)
def test_every_cell_type_and_degree_converges_at_its_optimal_order(cell_type, degree):
    sizes = (8, 16) if cell_type in CELL_TYPES[:2] else ((8, 12), (4, 6), (3, 5), (2, 3))[degree - 1]
    meshes = [scrambled(unit_mesh(cell_type, n)) for n in sizes]
    # Multigrid takes the longest to compile, so it gets each degree and each cell type once.
    solver = "cg" if degree == 4 - CELL_TYPES.index(cell_type) else "direct"
    study = fem.convergence(meshes, smooth, degree=degree, p=lambda x: 1 + x[0] * x[1], solver=solver)
    close([study.orders["L2"][0], study.orders["H1"][0]], [degree + 1, degree], 0, 0.2)


@pytest.mark.slow
def test_curved_cells_keep_third_order_with_a_robin_condition_on_the_arc():
    bcs = {"left": fem.Dirichlet(0.0), "right": fem.Robin(1.0, 0.5 + np.log(2))}
    study = fem.convergence(
        [quarter_ring(4), quarter_ring(8)], lambda x: jnp.log(x @ x) / 2, degree=2, bcs=bcs, **DIRECT
    )
    close(study.orders["L2"], 3, 0, 0.1)


def test_the_square_agrees_with_finite_differences_at_the_nodes():
    V, second = unit_space("triangle", 12), 2 * np.eye(13) - np.eye(13, k=1) - np.eye(13, k=-1)
    stencil, edge = (np.kron(second, np.eye(13)) + np.kron(np.eye(13), second), np.asarray(V.boundary_dofs("boundary")))
    load = np.zeros(169)
    stencil[edge], load[edge] = np.eye(169)[edge], jax.vmap(smooth)(V.points[edge])
    close(fem.solve(V, bcs={"boundary": fem.Dirichlet(smooth)}), np.linalg.solve(stencil, load), 0, 1e-11)


@pytest.mark.slow
def test_an_unsymmetric_matrix_p_has_the_right_solution_and_gradient():
    V = unit_space("quadrilateral", 4, 2)

    def exact(x):
        return x[0] ** 2 + x[0] * x[1]

    @jax.jit
    def solution(a, b):
        flow = fem.WithNormal(lambda x, n: n @ jnp.array([[2, b], [0.3, 1]]) @ jax.grad(exact)(x))
        bcs = {"boundary": fem.Neumann(flow), "left": fem.Dirichlet(exact)}
        return fem.solve(V, p=jnp.array([[2, a], [0.3, 1]]), f=-4.3 - b, bcs=bcs, solver="gmres")

    close(solution(-0.8, -0.8), jax.vmap(exact)(V.points), 0, 1e-11)
    weights = V.points[:, 1]
    close(
        jax.grad(lambda a: weights @ solution(a, 0.5))(-0.8),
        slope(lambda a: weights @ solution(a, 0.5), -0.8, 1e-3),
        1e-8,
    )


def test_a_robin_term_on_an_interior_curve_makes_a_kink():
    V = fem.lagrange(fem.mark(unit_mesh("triangle", 4), {"cut": lambda x: x[0] == 0.5}))
    bcs = {"left": fem.Dirichlet(0.0), "right": fem.Dirichlet(0.0), "cut": fem.Robin(2.0, 6.0)}
    u = fem.solve(V, bcs=bcs)
    close(u, 1 - np.abs(2 * V.points[:, 0] - 1), 0, 1e-12)
    close([fem.flux(V, u, name, bcs=bcs) for name in ("cut", "left")], [4, -2])
    close(fem.solve(V, bcs={**bcs, "cut": fem.Dirichlet(1.0)}), u, 0, 1e-12)


def test_a_point_source_gives_the_greens_function():
    V, source = unit_space("triangle", 32, 2), np.array([0.43, 0.52])
    u = fem.solve(
        V,
        f=fem.PointSources(source, 2.0),
        bcs={"boundary": fem.Dirichlet(lambda x: -jnp.log(jnp.linalg.norm(x - source)) / np.pi)},
    )
    distance = np.linalg.norm(V.points - source, axis=1)
    close(u[distance > 0.3], -np.log(distance[distance > 0.3]) / np.pi, 0, 2e-5)


def test_the_pure_neumann_problem_in_3d_has_its_mean_and_warns_when_out_of_balance():
    V, bcs = unit_space("tetrahedron", 3, 2), {"right": fem.Neumann(2.0)}
    close(fem.solve(V, f=-2.0, bcs=bcs, mean=1.0), V.points[:, 0] ** 2 + 2 / 3)
    with pytest.warns(UserWarning, match="out of balance"):
        _, info = fem.solve(V, f=1.0, bcs=bcs, mean=1.0, return_info=True)
    close(info.multiplier, 3)


@pytest.mark.slow
def test_shape_gradients_agree_with_finite_differences():
    V = fem.lagrange(quarter_ring(2), 2)
    direction = np.random.default_rng(0).normal(size=V.mesh.points.shape)

    @jax.jit
    @jax.value_and_grad
    def quantity(t):
        W = fem.move(V, V.mesh.points + t * direction)
        terms = {"p": lambda x: 1 + x[0], "f": [smooth, fem.PointSources([1.0, 0.9], 1.0)]}
        terms["bcs"] = {"left": fem.Dirichlet(smooth), "right": fem.Robin(2.0, smooth)}
        u = fem.solve(W, **terms, **DIRECT)
        return fem.integrate(W, u**2) + fem.evaluate(W, u, jnp.array([0.7, 1.3])) + fem.flux(W, u, "left", **terms)

    close(quantity(0.0)[1], slope(lambda t: quantity(t)[0], 0.0), 1e-7)


@pytest.mark.slow
def test_the_membrane_gives_its_ten_published_outputs_and_likelihoods(data):
    V, folder = unit_space("quadrilateral", 32), data / "membrane"
    sensors = fem.probe(V, (np.indices((13, 13)).reshape(2, -1).T + 1) / 14)

    def outputs(theta):
        return sensors(
            fem.solve(V, p=lambda x: theta[(8 * x[0]).astype(int) + 8 * (8 * x[1]).astype(int)], f=10.0, bcs=HELD)
        )

    def published(pattern):
        return np.array([np.array((folder / pattern.format(k)).read_text().split(), float) for k in range(10)])

    z = fem.batch(outputs, published("input.{}.txt"))
    close(z, published("output.{}.z.txt"), 0, 1e-8)
    likelihoods = -((z - published("measurements.txt")) ** 2).sum(1) / (2 * 0.05**2)
    close(likelihoods, published("output.{}.loglikelihood.txt")[:, 0], 1e-9)
