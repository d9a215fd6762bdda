"""Kelvin, survey coordinates and late times, in float32."""

import gzip
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import DIRECT, HELD, RELEASED, close, slow, unit_space

import jaxfem as fem

pytestmark = [pytest.mark.usefixtures("float32"), pytest.mark.filterwarnings("error")]

ROD, ROOM = unit_space("line", 20, 2), {"boundary": fem.Dirichlet(293.15)}
SURVEY = np.array([5e5, 6e6])
PRECISION_FIRST = r'^the precision, float32[^.]*jax.config.update\("jax_enable_x64", True\)'


def steel(u, du, x):
    return 1e-20 * u**2, 50 * du


@pytest.mark.parametrize("terms", [{"p": 50.0}, slow({"form": steel})], ids=["linear", "nonlinear"])
def test_h4_steps_below_the_rounding_of_u_add_up(terms):
    start, times = 293.15 + np.sin(np.pi * ROD.points), np.linspace(0, 1000, 10_001)
    history = fem.evolve(ROD, start, times, capacity=3.9e6, bcs=ROOM, **terms)
    close(history[0, 20] - history[-1, 20], 1 - np.exp(-50 / 3.9e6 * np.pi**2 * 1000), 0, 5e-5)


@pytest.mark.slow
def test_steps_keep_their_lengths_after_a_late_start_and_beside_long_ones():
    start, decay = np.sin(np.pi * ROD.points), lambda t: np.exp(-(np.pi**2) * t)
    elapsed = np.append(0, np.geomspace(1e-5, 1e4, 500))
    for origin in (0.0, 1.7e9):
        u = fem.evolve(ROD, start, origin + elapsed, bcs=HELD, at=origin + np.array([1e-3, 0.1]))
        close(u[:, 20], decay(np.array([1e-3, 0.1])), 2e-4)
    with pytest.warns(UserWarning, match="float32 is too coarse for InTime's t.*jax_enable_x64"):
        jax.eval_shape(lambda: fem.evolve(ROD, start, 1.7e9 + np.arange(3), f=fem.InTime(jnp.sin), bcs=HELD))


def layered_square(n):
    V = fem.lagrange(fem.rectangle((0, 0), (0.1, 0.1), (n, n)))
    bcs = {"left": fem.Dirichlet(293.15), "right": fem.Dirichlet(273.15)}
    return V, {"p": lambda x: jnp.where(x[0] < 0.05, 400.0, 0.04), "bcs": bcs}, 2 / (0.05 / 400 + 0.05 / 0.04)


@pytest.mark.parametrize("n", [16, slow(200)])
def test_h5_the_flux_through_a_good_conductor_is_that_through_the_poor_one(n):
    V, terms, expected = layered_square(n)
    u = fem.solve(V, **terms)
    close([fem.flux(V, u, name, **terms) for name in ("left", "right")], [expected, -expected], 2e-5)
    with pytest.warns(UserWarning, match="float32 holds too few digits.*pass bcs"):
        close(fem.flux(V, u, "left", p=terms["p"]), expected, 1e-4)


def test_a_flux_whose_digits_cannot_be_recovered_is_refused():
    u = np.float32(293.15) + np.float32(1e-4) * ROD.points + 0.1 * (np.abs(ROD.points - 0.5) < 0.2)
    with pytest.raises(fem.SolveError, match=PRECISION_FIRST):
        fem.flux(ROD, u, "left", p=fem.PerCell(np.where(np.arange(20) < 3, 1e4, 1)), bcs=ROOM, check=False)


def test_h8_a_mesh_in_survey_coordinates_solves_and_locates_as_at_the_origin():
    near, far = (fem.lagrange(fem.rectangle(corner, corner + 30, (16, 16))) for corner in (0 * SURVEY, SURVEY))
    place, results = np.array([7.3, 11.1]), []
    for V, corner in ((near, 0 * SURVEY), (far, SURVEY), (fem.move(near, near.mesh.points + SURVEY), SURVEY)):
        u = fem.solve(V, f=[1.0, fem.PointSources(list(corner + place), 50.0)], bcs=HELD, **DIRECT)
        roughness = fem.tikhonov(V, fem.PerCell(np.arange(V.n_cells) % 5))
        results.append([*u, fem.evaluate(V, u, corner + place), *fem.gradient(V, u, corner + place), roughness])
        with pytest.raises(ValueError, match="outside the mesh. It is about 2 away"):
            fem.probe(V, corner + [10, 32])
    close(results[1:], [results[0]] * 2, 2e-5)


def test_what_survey_coordinates_cannot_give_is_said_with_the_remedy():
    V = fem.lagrange(fem.rectangle(SURVEY, SURVEY + 30, (2, 2)))
    for call in (
        lambda: fem.solve(V, f=lambda x: x[1] - 6e6, bcs=HELD, **DIRECT),
        lambda: fem.solve_form(V, lambda u, du, x: (x[0], du), bcs=HELD, **DIRECT),
        lambda: fem.integrate(V, np.ones(9), lambda u, du, x: x[0]),
        lambda: fem.probe(V, jnp.asarray(SURVEY + 1)),
        lambda: fem.move(V, V.mesh.points + jnp.ones(2)),
    ):
        with pytest.warns(UserWarning, match="^float32 is too coarse.*jax_enable_x64"):
            jax.eval_shape(call)
    jax.eval_shape(lambda: fem.integrate(V, fem.solve_form(V, steel, bcs=HELD, **DIRECT), lambda u, du, x: u**2))


def test_a_stored_space_gains_what_keeps_its_cells_exact():
    V = pickle.loads(gzip.decompress((RELEASED / "objects.pickle.gz").read_bytes()))["triangles"]
    fresh = fem.lagrange(V.mesh, 2)
    assert V.overlaps == fresh.overlaps and np.array_equal(V.remainders, fresh.remainders)


@pytest.mark.slow
def test_i7_a_slender_strip_bends_rightly_or_the_precision_is_blamed_first():
    V = fem.lagrange(fem.rectangle((0, 0), (1, 0.01), (100, 2), "quadrilateral"), 2, components=2)
    material, clamped = {"E": 200e9, "nu": 0.3}, {"left": fem.Dirichlet(0.0)}
    terms = {"coefficients": material, "bcs": {**clamped, "right": fem.Neumann([0, -1e4])}}
    # Beam theory, to which shear adds a ten-thousandth.
    close(fem.solve_form(V, fem.plane_stress, **terms, **DIRECT)[:, 1].min(), -100 / (3 * 200e9 * 1e-6 / 12), 1e-3)
    with pytest.raises(fem.SolveError, match=PRECISION_FIRST):
        fem.solve_form(V, fem.plane_stress, **terms, solver="auto")
    with pytest.raises(fem.SolveError, match=PRECISION_FIRST):
        fem.eigenmodes(V, 2, form=fem.plane_stress, coefficients=material, weight=7800.0, bcs=clamped, **DIRECT)


@pytest.mark.slow
def test_cells_so_stretched_that_their_couplings_cancel_are_refused():
    V = fem.lagrange(fem.rectangle((0, 0), (1, 1e-3), (9, 7), "quadrilateral"))
    terms = {"f": 2.0, "bcs": {"left": fem.Dirichlet(0.0), "right": fem.Dirichlet(0.0)}, **DIRECT}
    for call in (lambda: fem.solve(V, **terms), lambda: fem.evolve(V, 0.0, [0, 1], **terms)):
        with pytest.raises(fem.SolveError, match=PRECISION_FIRST + ".*stretched"):
            call()


@pytest.mark.parametrize("slope", [0.0, 1e-3])
def test_quadratic_triangles_stretched_a_thousandfold_keep_their_weak_couplings(slope):
    ticks = np.linspace(0, 1, 16)
    V = fem.lagrange(fem.grid(ticks**1.1, ticks**1.2 / 1000, cell_type="triangle"), 2)
    terms = {"p": (lambda x: 1 + slope * x[0]) if slope else 1.0, "f": lambda x: 2 + slope * (4 * x[0] - 1)}
    u = fem.solve(V, **terms, bcs={"left": fem.Dirichlet(0.0), "right": fem.Dirichlet(0.0)}, **DIRECT)
    close(u, V.points[:, 0] * (1 - V.points[:, 0]), 0, 1e-6)


@pytest.mark.slow
def test_a_start_that_jumps_across_a_tiny_cell_keeps_its_heat():
    V = fem.lagrange(fem.grid(np.insert(np.linspace(0, 1, 20), 10, 9 / 19 + 1e-8)), 2)
    start = np.sin(np.arange(V.n_dofs)) * (np.abs(V.points - 0.5) < 0.1)
    # The heat does not reach the held ends in this time.
    history = fem.evolve(V, start, [0, 1e-4, 2e-4], bcs=HELD)
    heat = [fem.integrate(V, u) for u in history]
    close([*heat[1:], history[2, 18]], [heat[0], heat[0], history[2, 20]], 0, 1e-5)


def test_a_traced_move_keeps_the_structure_that_a_loop_needs():
    V = unit_space("triangle", 2)
    moved = jax.eval_shape(lambda points: fem.move(V, points), V.mesh.points)
    assert jax.tree.structure(moved) == jax.tree.structure(V)
