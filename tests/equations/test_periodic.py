"""Periodic spaces, in every equation."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import DIRECT, close, scrambled, slope, slow, unit_mesh

import jaxfem as fem

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PAIRS = [("left", "right"), ("bottom", "top"), ("back", "front")]
TURN = 2 * np.pi


def torus(mesh, degree=1, **options):
    return fem.lagrange(mesh, degree, periodic=PAIRS[: mesh.dim], **options)


V = torus(unit_mesh("triangle", 8), 3)


def wave(x):
    return jnp.sin(TURN * jnp.sum(x) + 1)


def effective(V, p, direction):
    def form(u, du, x, p):
        return 0.0, p * (du + direction)

    u = fem.solve_form(V, form, coefficients={"p": p}, mean=0.0, **DIRECT)
    return fem.integrate(V, u, lambda u, du, x, p: form(u, du, x, p)[1], coefficients={"p": p}) @ direction


@pytest.mark.parametrize("counts", [(8, 8), (8, 1)])
def test_layers_conduct_by_their_two_means_wherever_they_lie(counts):
    W = torus(fem.rectangle((0, 0), (1, 1), counts))
    for start in (0, 0.125, 0.75):
        p = fem.PerCell(np.where((W.mesh.points[W.mesh.cells, 0].mean(1) - start) % 1 < 0.5, 1, 10))
        close([effective(W, p, direction) for direction in jnp.eye(2)], [20 / 11, 11 / 2])
    close(effective(W, 3.0, jnp.array([0.6, 0.8])), 3)


@pytest.mark.slow
def test_an_effective_conductivity_has_two_derivatives():
    def across(a):
        return effective(V, lambda x: jnp.where(x[0] < 0.5, a, 10), jnp.array([1.0, 0]))

    close(jax.jit(jax.vmap(jax.hessian(across)))(jnp.array([1.0, 2])), -400 / np.array([11, 12]) ** 3, 1e-8)


@pytest.mark.parametrize(
    ("cell_type", "degree", "n"),
    [
        ("line", 1, 16),
        ("line", 4, 8),
        ("triangle", 2, 12),
        slow("quadrilateral", 3, 6),
        slow("tetrahedron", 2, 6),
        slow("hexahedron", 3, 3),
    ],
)
def test_the_order_is_optimal_and_matched_nodes_are_equal(cell_type, degree, n):
    errors = []
    for W in (
        torus(scrambled(unit_mesh(cell_type, k)) if cell_type != "line" else unit_mesh("line", k), degree)
        for k in (n, 2 * n)
    ):
        u = fem.solve(W, q=1.0, f=fem.manufacture(wave, q=1.0), **DIRECT if cell_type == "hexahedron" else {})
        errors.append(fem.error(W, u, wave))
    assert abs(np.log2(errors[0] / errors[1]) - degree - 1) < 0.45
    classes = np.unique((W.points.reshape(W.n_dofs, -1).round(9) % 1).round(9), axis=0, return_inverse=True)[1].ravel()
    assert classes.max() + 1 == (2 * n * degree) ** W.dim
    assert len({*zip(classes.tolist(), u.tolist())}) == classes.max() + 1


@pytest.mark.slow
def test_multigrid_is_as_quick_across_the_seams():
    mesh, material = unit_mesh("triangle", 96), {"E": 1.0, "nu": 0.3}

    def iterations(periodic, bcs):
        W = fem.lagrange(mesh, components=2, periodic=periodic)
        terms = {"coefficients": material, "f": wave, "bcs": bcs, "solver": "cg"}
        _, info = fem.solve_form(W, fem.plane_stress, **terms, return_info=True)
        fem.check(info)
        return info.iterations

    held = {"bottom": fem.Dirichlet(0.0)}
    assert iterations(PAIRS[:1], held) <= 1.2 * iterations(None, held)


@pytest.mark.slow
def test_modes_steps_and_projections_are_periodic():
    values, modes = fem.eigenmodes(V, 6, q=1.0, **DIRECT)
    close(values, 1 + TURN**2 * np.array([0, 1, 1, 1, 1, 2]), 2e-4)
    close(fem.evaluate(V, modes[3], [0, 0.3]), fem.evaluate(V, modes[3], [1, 0.3]))
    history = fem.evolve(V, wave, np.linspace(0, 0.01, 21), **DIRECT)
    close(history[-1], np.exp(-0.02 * TURN**2) * jax.vmap(wave)(V.points), 0, 2e-3)
    for u in (fem.project(V, lambda x: x[0], **DIRECT), fem.interpolate(V, lambda x: x[0] + x[1])):
        close(fem.evaluate(V, u, [[0, 0.3], [0.2, 0]]), fem.evaluate(V, u, [[1, 0.3], [0.2, 1]]))


def test_the_flux_through_a_periodic_side_is_what_crosses_it():
    def form(u, du, x):
        return 0.0, jnp.where(x[0] < 0.5, 1, 10) * (du + jnp.array([1, 2]))

    u = fem.solve_form(V, form, mean=0.0, **DIRECT)
    close([fem.flux(V, u, side, form=form) for side in ("left", "right", "top")], [-20 / 11, 20 / 11, 11])


@pytest.mark.parametrize("components", [None, 2])
def test_the_assembled_system_is_symmetric_and_has_the_solution(components):
    W = fem.lagrange(unit_mesh("quadrilateral", 4), 2, components, periodic=PAIRS[:1])
    terms = {
        "p": lambda x: 1e-9 * (1 + x[0]),
        "f": [wave, fem.PointSources([1.0, 0.5], np.ones(W.value_shape))],
        "bcs": {"top": fem.Dirichlet(wave)},
    }
    A, b = fem.assemble(W, **terms)
    close(A.todense(), A.todense().T)
    close(np.linalg.solve(A.todense(), b), fem.solve(W, **terms, **DIRECT).ravel(), 1e-9, 1e-7)


@pytest.mark.slow
def test_a_stored_and_moved_space_stays_periodic():
    W = pickle.loads(pickle.dumps(torus(fem.interval(0, 1, 12), 4)))

    @jax.jit
    def lowest(length):
        return fem.eigenmodes(fem.move(W, length * W.mesh.points), 3)[0][1:].sum() / 2

    close(lowest(2.0), np.pi**2, 1e-8)
    close(jax.grad(lowest)(2.0), slope(lowest, 2.0, 1e-3), 1e-7)


def test_sides_that_do_not_match_are_refused_with_the_worst_distance():
    mesh = unit_mesh("triangle", 4)
    points = mesh.points + 0.03 * (mesh.points == [1, 0.5]).all(1, keepdims=True) * [0, 1]
    with pytest.raises(ValueError, match=r"worst distance is 0\.03, at"):
        fem.lagrange(fem.Mesh(points, mesh.cells, boundaries=mesh.boundaries), periodic=PAIRS[:1])
    with pytest.raises(ValueError, match="5 nodes of 'left' and the 5 of 'top' do not match"):
        fem.lagrange(mesh, periodic=[("left", "top")])
    with pytest.raises(TypeError, match="list of pairs"):
        fem.lagrange(mesh, periodic=PAIRS[0])
    with pytest.raises(ValueError, match="same place"):
        fem.lagrange(mesh, periodic=[("left", "left")])


def test_conditions_that_fight_the_pairs_warn():
    with pytest.warns(UserWarning, match="Dirichlet values differ"):
        fem.assemble(V, bcs={"left": fem.Dirichlet(0.0), "right": fem.Dirichlet(1.0)})
    with pytest.warns(UserWarning, match="acts on the periodic sides too"):
        fem.assemble(fem.lagrange(V.mesh, periodic=PAIRS[:1]), bcs={"boundary": fem.Dirichlet(0.0)})
