"""Quantities that are zero or small, and are no rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, slow, to_digits, unit_space

import jaxfem as fem

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(("cell_type", "n"), [("line", 50), ("triangle", 8)])
def test_no_flux_passes_an_insulated_end(cell_type, n, x64):
    with jax.enable_x64(x64):
        V, f = unit_space(cell_type, n, 2), lambda x: jnp.cos(np.pi * jnp.ravel(x)[0])
        u = fem.solve(V, f=f, mean=0.0)
        for bcs in (None, {}, {"boundary": fem.Neumann(0.0)}):
            close(fem.flux(V, u, "left", f=f, bcs=bcs), 0, 0, 1e-12 if x64 else 1e-5)


@pytest.mark.parametrize(("x64", "solver"), [(True, None), (False, None), slow(True, "cg"), slow(False, "direct")])
def test_simple_shear_has_no_second_component(x64, solver):
    with jax.enable_x64(x64):
        mesh = fem.rectangle((0, 0), (0.125, 1), (1, 8), cell_type="quadrilateral")
        V = fem.lagrange(mesh, components=2, periodic=[("left", "right")])
        bcs = {"bottom": fem.Dirichlet(0.0), "top": fem.Neumann([1e8, 0.0])}
        u = fem.solve_form(V, fem.plane_strain, coefficients={"E": 2e11, "nu": 0.3}, bcs=bcs, solver=solver)
    close(u, np.outer(V.points[:, 1], [0.0013, 0]), 0, 1e-14 if x64 else 1e-8)


@pytest.mark.parametrize("viscosity", [1e-6, 1.0, 1e6])
def test_a_load_may_act_on_a_pressure_alone_though_it_has_no_diagonal(viscosity, float32):
    mesh = fem.rectangle((0, 0), (1, 1), (6, 6))
    V = {"v": fem.lagrange(mesh, 2, components=2), "p": fem.lagrange(mesh)}
    slip = fem.Dirichlet(0.0, component=1)

    def stokes(u, du, x, viscosity):
        return {"p": jnp.trace(du["v"])}, {"v": viscosity * du["v"] - u["p"] * jnp.eye(2)}

    bcs = {"v": {"left": fem.Dirichlet(0.0), "top": slip, "bottom": slip}}
    u = fem.solve_form(V, stokes, coefficients={"viscosity": viscosity}, f={"p": 1.0}, bcs=bcs)
    close(u["v"], V["v"].points * np.array([1, 0]), 0, 1e-6)
    close(u["p"], viscosity, 1e-5)


@pytest.mark.parametrize("components", [None, 2])
def test_a_hold_too_weak_for_float32_is_refused_for_each_kind_of_field(components, float32):
    V = unit_space("line", 200, components=components)

    def solve(q):
        load = fem.Nodal((np.cos(np.pi * V.points) + 0.1)[:, None].repeat(V.width, 1).squeeze())
        return fem.solve_form(V, lambda u, du, x, q: (q * u, du), coefficients={"q": q}, f=load, solver="direct")

    close(solve(1e-4).mean(), 1e3, 1e-3)
    with pytest.raises(fem.SolveError, match="nearly cancel"):
        solve(1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("modulus", "permeability", "load"), [(1e7, 1e-11, 1e5), (1e-3, 1e6, 1e-7)])
def test_a_soil_column_consolidates_alike_in_any_units(modulus, permeability, load, float32):
    column = fem.interval(0, 1, 20)
    soil = {"w": fem.lagrange(column, 2), "p": fem.lagrange(column, 1)}
    bcs = {"w": {"left": fem.Neumann(load), "right": fem.Dirichlet(0.0)}, "p": {"left": fem.Dirichlet(0.0)}}

    def biot(u, du, x, modulus, permeability):
        return {}, {"w": modulus * du["w"] - u["p"], "p": permeability * du["p"]}

    times, given = (
        np.linspace(0, 0.5, 51) / (modulus * permeability),
        {"modulus": modulus, "permeability": permeability},
    )
    stored = {"capacity": lambda u, du, x, **_: {"p": du["w"]}}
    to_digits(
        fem.evolve(soil, 0.0, times, form=biot, coefficients=given, bcs=bcs, **stored)["p"][-1, -1] / load, "0.3707"
    )


@pytest.mark.slow
def test_a_capacity_and_a_start_may_be_jax_numbers_for_several_fields():
    spaces, times = dict.fromkeys("ab", unit_space("line", 2)), np.linspace(0, 1, 101)
    found = fem.evolve(spaces, jnp.array(3.0), times, form=lambda u, du, x: (u, du), capacity=jnp.array(2.0))
    close(found["b"][-1], 3 * np.exp(-0.5), 1e-6)


@pytest.mark.parametrize("solver", [None, slow("direct")])
def test_a_field_may_drive_another_whatever_their_units(solver):
    V = unit_space("triangle", 6, 2)

    def follower(gain):
        def form(u, du, x):
            return {"a": -1e-6, "b": 1e6 * (u["b"] - 1e9 * u["a"])}, {
                "a": 1e-6 * du["a"] / gain,
                "b": 1e6 * (du["b"] - 1e9 * du["a"]),
            }

        bcs = {"a": dict.fromkeys(("left", "right"), fem.Dirichlet(0.0))}
        return fem.solve_form({"a": V, "b": V}, form, bcs=bcs, solver=solver)["b"]

    expected = 1e9 * V.points[:, 0] * (1 - V.points[:, 0]) / 2
    close(follower(1.0), expected, 0, 1e-3)
    if solver:
        close(jax.grad(lambda gain: follower(gain).sum())(1.0), expected.sum(), 1e-9)


@pytest.mark.slow
def test_the_test_for_a_null_vector_is_not_swayed_by_a_strong_drive():
    V = unit_space("triangle", 6, 2, components=3)
    x, held = V.points[:, 0], fem.Dirichlet(0.0)
    # Where q is zero, u = 1 - x solves the last two equations with no load.
    loose = [fem.Flux(lambda u, x, n: u * jnp.array([0, 1, 1])), fem.Dirichlet(0.0, component=0)]

    def form(u, du, x, gain, q):
        return q * u * jnp.array([0, 0, 1]) - jnp.array([1, 0, 0]), du.at[1].add(-gain * du[0])

    @jax.jit
    def solve(gain, q, alpha):
        bcs = {"left": [*loose, fem.Flux(lambda u, x, n: -alpha * u * jnp.array([0, 1, 0]))], "right": held}
        return fem.solve_form(V, form, coefficients={"gain": gain, "q": q}, bcs=bcs, return_info=True)

    for gain in (1.0, 1e10, 1e30):
        close(solve(gain, 1.0, 1.0)[0] / np.array([1, gain, 1]), np.outer(x * (1 - x) / 2, [1, 1, 0]), 0, 1e-10)
        assert solve(gain, 0.0, 1.0)[1].status == solve(gain, 1.0, 0.0)[1].status == fem.Status.SINGULAR
