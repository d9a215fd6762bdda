"""Modes near a value, and modes of several fields."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import HELD, close, shaken, shuffled, slope, slow, unit_mesh, unit_space

import jaxfem as fem

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def curl_curl(u, du, x):
    return 0.0, du - du.T


def test_a_cavity_has_its_modes_and_no_spurious_one():
    square = shuffled(shaken(unit_mesh("triangle", 7)))
    V = fem.nedelec(fem.Mesh(square.points * [1, 0.5], square.cells), 3)
    values, modes = fem.eigenmodes(V, 6, form=curl_curl, bcs=HELD, near=5 * np.pi**2)
    close(values, np.pi**2 * np.array([1, 4, 4, 5, 8, 9]), 1e-4)
    close(np.abs(fem.evaluate(V, modes[0], [0.5, 0.2])), [0, 2], 0, 1e-3)
    values = fem.eigenmodes(V, 6, form=curl_curl, bcs=HELD, near=7.0)[0]
    close(values, [0, 0, 0, 0, 0, np.pi**2], 1e-6, 1e-9)


@pytest.mark.parametrize("solver", [slow(None), slow("gmres")])
def test_near_may_be_an_eigenvalue_and_the_pairs_have_derivatives(solver):
    V = unit_space("line", 12, 5)

    def pairs(t, near):
        values, modes = fem.eigenmodes(V, 3, p=lambda x: 1 + t * x, near=near, solver=solver)
        return jnp.concatenate([values, modes[:, 3] ** 2])

    found = jax.jit(lambda t, near: jax.jvp(lambda t: pairs(t, near), (t,), (1.0,)))
    close(found(0.0, 0.0)[0][:3], np.pi**2 * np.array([0, 1, 4]), 1e-9, 1e-10)
    close(found(0.0, 25 * np.pi**2)[0][:3], np.pi**2 * np.array([16, 25, 36]), 1e-7)
    close(found(0.5, 250.0)[1], slope(lambda t: found(t, 250.0)[0], 0.5, 1e-3), 1e-6)


@pytest.mark.slow
def test_stokes_flow_has_its_published_lowest_eigenvalue():
    def stokes(u, du, x):
        return {"p": jnp.trace(du["v"])}, {"v": du["v"] - u["p"] * jnp.eye(2)}

    mesh = unit_mesh("quadrilateral", 4)
    spaces = {"v": fem.lagrange(mesh, 4, components=2), "p": fem.lagrange(mesh, 3)}
    values, modes = fem.eigenmodes(spaces, 3, form=stokes, weight={"v": 1.0}, bcs={"v": HELD})
    close(values, [52.344691, 92.124394, 92.124394], 1e-4)
    close(fem.integrate(spaces["v"], modes["v"][0], lambda u, du, x: u @ u), 1)


@pytest.mark.slow
def test_two_strings_on_springs_move_together_or_against_each_other():
    def strings(u, du, x):
        return {"a": 2 * (u["a"] - u["b"]), "b": 2 * (u["b"] - u["a"])}, du

    mesh = fem.interval(0, np.pi, 6)
    spaces = {"a": fem.lagrange(mesh, 5), "b": fem.lagrange(mesh, 6)}
    close(fem.eigenmodes(spaces, 4, form=strings, bcs={"a": HELD, "b": HELD})[0], [1, 4, 5, 8], 1e-7)
    with pytest.raises(fem.SolveError, match="not symmetric"):
        fem.eigenmodes(spaces, 4, form=lambda u, du, x: ({"a": u["b"]}, du), bcs={"a": HELD, "b": HELD})


@pytest.mark.slow
def test_a_multiplier_takes_the_gradients_out_of_a_waveguide():
    def gauged(u, du, x):
        return {"E": du["gauge"]}, {"E": du["E"] - du["E"].T, "gauge": u["E"]}

    mesh = fem.rectangle((0, 0), (1, 0.5), (6, 3), "quadrilateral")
    spaces = {"E": fem.nedelec(mesh, 3), "gauge": fem.lagrange(mesh, 3)}
    values = fem.eigenmodes(spaces, 3, form=gauged, weight={"E": 1.0}, bcs={"E": HELD, "gauge": HELD})[0]
    close(values, np.pi**2 * np.array([1, 4, 4]), 1e-4)
