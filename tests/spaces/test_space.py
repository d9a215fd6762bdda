import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import CELL_TYPES, GEAR, close, quarter_ring, scrambled, shaken, shuffled, unit_mesh, unit_space

import jaxfem as fem


@pytest.mark.parametrize("cell_type", ["line", *CELL_TYPES])
@pytest.mark.parametrize("degree", [1, 2, 3, 4, 5])
def test_neighbours_agree_on_their_nodes_however_cells_are_turned(cell_type, degree):
    mesh = scrambled(shaken(unit_mesh(cell_type, 2)))
    V = fem.lagrange(mesh, degree)
    assert V.n_dofs == (2 * degree + 1) ** mesh.dim
    seen_from_cells = mesh.geometry.values(V.element.points) @ mesh.points[mesh.cells]
    close(V.points.reshape(V.n_dofs, -1)[V.cell_dofs], seen_from_cells, 0, 1e-14)


def test_nodes_are_where_the_interface_says():
    close(fem.lagrange(fem.interval(1, 2, 2), 3).points, np.linspace(1, 2, 7))
    close(fem.lagrange(fem.interval(-1, 1, 1), 4).points, [-1, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1], 0, 1e-14)
    close(fem.lagrange(fem.interval(0, 1, 1), 4, nodes="equispaced").points, np.linspace(0, 1, 5))
    mesh = scrambled(unit_mesh("quadrilateral", 3))
    assert np.array_equal(fem.lagrange(mesh).points, mesh.points)
    assert np.array_equal(fem.lagrange(mesh).cell_dofs, mesh.cells)


@pytest.mark.parametrize("cell_type", ["line", *CELL_TYPES])
def test_values_and_gradients_of_a_polynomial_are_exact_inside_and_on_the_boundary(cell_type):
    V = fem.lagrange(scrambled(shaken(unit_mesh(cell_type, 3))), 3)
    x = np.clip(np.random.default_rng(0).uniform(-0.2, 1.2, (200, V.dim)), 0, 1)
    a = np.array([1.0, -2.0, 0.5])[: V.dim]
    u, given = (V.points.reshape(V.n_dofs, -1) @ a) ** 3, x[:, 0] if V.dim == 1 else x
    close(fem.evaluate(V, u, given), (x @ a) ** 3, 0, 1e-12)
    close(fem.gradient(V, u, given), (3 * (x @ a)[:, None] ** 2 * a).reshape(given.shape), 0, 1e-11)


@pytest.mark.parametrize("make", [lambda: quarter_ring(3), lambda: fem.read_mesh(GEAR)])
def test_every_node_of_a_curved_or_non_convex_mesh_is_found_and_the_hole_is_not(make):
    V = fem.lagrange(make(), 3)
    close(fem.evaluate(V, V.points[:, 0], V.points), V.points[:, 0], 0, 1e-12)
    with pytest.raises(ValueError, match=r"\[0.1, 0.1\] is outside the mesh"):
        fem.evaluate(V, V.points[:, 0], [0.1, 0.1])


@pytest.mark.slow
def test_a_traced_point_has_derivatives_and_is_nan_outside():
    V = fem.lagrange(quarter_ring(2), 4)
    u = V.points[:, 0] ** 2 * 1.5 + V.points[:, 0] * V.points[:, 1]
    curvatures = jax.jit(jax.vmap(jax.hessian(lambda x: fem.evaluate(V, u, x))))(jnp.array([[1.1, 0.9], [0.1, 0.1]]))
    close(curvatures[0], [[3, 1], [1, 0]], 0, 1e-9)
    assert np.isnan(curvatures[1]).all()


def test_a_probe_is_a_pytree_and_follows_a_moved_mesh():
    V = unit_space("line", 4, 2)
    sensors = fem.probe(fem.move(V, 3 * V.mesh.points), [0.3, 2.9])
    close(jax.jit(lambda sensors, u: sensors(u))(sensors, V.points**2), np.array([0.1, 2.9 / 3]) ** 2)
    with pytest.raises(ValueError, match="each of 9 nodes"):
        sensors(np.zeros(5))


def test_a_space_can_be_pickled():
    V = pickle.loads(pickle.dumps(unit_space("line", 4, 2)))
    close(fem.evaluate(V, V.points**2, [0.3, 0.9]), [0.09, 0.81])


def test_a_space_pickled_without_its_stored_corners_and_rim_still_solves():
    V = fem.lagrange(shaken(unit_mesh("triangle", 3)))
    del vars(V)["corners"], vars(V.layout)["rim"], vars(V.layout.edges.padded.head)["axis"]
    V = pickle.loads(pickle.dumps(V))
    close(fem.solve(V, bcs={"boundary": fem.Dirichlet(lambda x: 1 + x[0])}), 1 + V.points[:, 0])


@pytest.mark.parametrize(("built_in_float64", "tolerance"), [(False, 1e-14), (True, 1e-6)])
def test_a_space_computes_in_the_precision_of_the_moment_and_not_that_of_its_making(built_in_float64, tolerance):
    with jax.enable_x64(built_in_float64):
        V = fem.lagrange(fem.rectangle((0.1, 0.1), (0.7, 0.9), (2, 2)))
    with jax.enable_x64(not built_in_float64):
        for area in (fem.integrate(V, np.ones(9)), jax.jit(fem.integrate)(V, np.ones(9))):
            assert area.dtype == (np.float32 if built_in_float64 else np.float64)
            close(area, 0.48, tolerance)


def test_a_derivative_by_a_whole_space_lands_on_its_mesh_points():
    V = fem.lagrange(fem.Mesh([[0.0, 0.0], [2.0, 0.0], [0.0, 3.0]], [[0, 1, 2]]))
    by_space = jax.grad(lambda V: fem.integrate(V, np.ones(3)), allow_int=True)(V)
    close(by_space.mesh.points, [[-1.5, -1], [1.5, 0], [0, 1]], 0, 1e-14)


def test_a_space_can_be_carried_through_a_loop_that_moves_it():
    V = unit_space("triangle", 2)
    grown = jax.lax.fori_loop(0, 3, lambda _, V: fem.move(V, 2 * V.mesh.points), V)
    close(fem.integrate(grown, np.ones(9)), 64)


def test_the_boundary_counts_as_inside_in_float32(float32):
    V = fem.lagrange(fem.rectangle((0.1, 0.1), (0.7, 0.9), (30, 30)))
    close(fem.evaluate(V, V.points[:, 0], V.points), V.points[:, 0], 1e-5)


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda V: fem.lagrange(V.mesh, 0), ValueError, "at least 1"),
        (lambda V: fem.lagrange(V.mesh, 1.5), TypeError, "whole number"),
        (lambda V: fem.lagrange(V.mesh, nodes="chebyshev"), ValueError, "equispaced, gll"),
        (lambda V: fem.lagrange(V), TypeError, "V.mesh"),
        (lambda V: fem.solve(V.mesh), TypeError, "lagrange"),
        (lambda V: fem.move(V, V.points), ValueError, r"shape \(9, 2\)"),
        (lambda V: fem.evaluate(V, np.zeros(3), [0, 0]), ValueError, r"shape \(25,\)"),
        (lambda V: fem.evaluate(V, np.zeros(25), [0, 0, 0]), ValueError, "one point"),
    ],
)
def test_wrong_arguments_say_what_would_work(call, kind, message):
    with pytest.raises(kind, match=message):
        call(unit_space("triangle", 2, 2))


@pytest.mark.parametrize("apart", [False, True], ids=["three pieces", "every cell alone"])
def test_cells_that_share_a_vertex_lie_in_neighbouring_fronts(apart):
    one = shuffled(unit_mesh("triangle", 12))
    points = np.concatenate([one.points + 2 * k for k in range(3)])
    cells = np.concatenate([one.cells + len(one.points) * k for k in range(3)])
    mesh = fem.Mesh(points[cells.ravel()], np.arange(cells.size).reshape(-1, 3)) if apart else fem.Mesh(points, cells)
    fronts, cells = fem.lagrange(mesh).fronts, mesh.cells
    layers = np.asarray(fronts.of_cells)
    assert max(np.ptp(layers[(cells == vertex).any(1)]) for vertex in range(len(mesh.points))) == (not apart)
    assert np.bincount(layers).max() <= 48
    np.testing.assert_array_equal(fem.nedelec(mesh).fronts.of_cells, layers)
