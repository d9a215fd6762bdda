"""Coefficients at quadrature points, and a material that remembers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import DIRECT, SQUARE, close, slope, slow, unit_space

import jaxfem as fem

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
STRAINS = 1e-3 * np.array([0, 0.5, 2, 4, 3, 1, -1, -4, 0])
STEEL = {"E": 2e11, "nu": 0.3, "yield_stress": 2e8, "hardening": 1e10, "kinematic_hardening": 2e10}


def stresses(V, material, strains=STRAINS):
    """A unit bar on rollers, whose end is moved."""
    rollers = {side: fem.Dirichlet(0.0, component=k) for k, side in enumerate(("left", "bottom", "back")[: V.dim])}

    def step(state, strain):
        terms = {"coefficients": material | state[1], "bcs": rollers | {"right": fem.Dirichlet(strain, component=0)}}
        u = fem.solve_form(V, fem.elastoplastic, u0=state[0], **terms, **DIRECT)
        if V.dim == 1:
            force = fem.flux(V, u, "right", form=fem.elastoplastic, **terms)
        else:
            force = fem.integrate(
                V, u, lambda *x, **k: fem.elastoplastic(*x, **k)[1], coefficients=terms["coefficients"]
            )
        return (u, fem.at_points(V, u, fem.plastic_history, terms["coefficients"])), force.ravel()[0]

    rest = jnp.zeros((V.n_dofs, *V.value_shape))
    return jax.lax.scan(
        step, (rest, fem.at_points(V, rest, fem.plastic_history, material)), jnp.array(strains.tolist())
    )[1]


def closed_form(E, yield_stress, hardening, kinematic_hardening, **_):
    """Out to 0.004, back to -0.004, and to zero. Each branch is elastic over twice the radius, and then a line."""
    tangent = 1 / (1 / E + 1 / (hardening + kinematic_hardening))
    start, stress, reach, radius, values = 0, 0, yield_stress, yield_stress, []
    for branch, sign in ((STRAINS[:4], 1), (STRAINS[4:8], -1), (STRAINS[8:], 1)):
        plastic = np.maximum(abs(branch - start) - reach / E, 0)
        values += list(stress + E * (branch - start) - sign * (E - tangent) * plastic)
        radius += hardening * plastic[-1] * (1 - tangent / E)
        start, stress, reach = branch[-1], values[-1], 2 * radius
    return np.array(values)


@pytest.mark.parametrize(
    ("cell_type", "double"), [("line", True), slow("hexahedron", True), slow("tetrahedron", False)]
)
def test_a_bar_that_is_loaded_and_unloaded_follows_its_closed_form(cell_type, double):
    with jax.enable_x64(double):
        V = unit_space(cell_type, 2, components=None if cell_type == "line" else 3)
        close(jax.jit(stresses)(V, STEEL), closed_form(**STEEL), 0, 1e-1 if double else 1e4)


def test_pure_shear_in_plane_strain_yields_at_the_stress_over_root_three():
    shear = jnp.array([[0, 0.01], [0, 0]])
    close(fem.elastoplastic(None, shear, None, E=2e11, nu=0.3, yield_stress=2e8)[1], 2e8 / 3**0.5 * (1 - np.eye(2)))


@pytest.mark.slow
def test_the_load_curve_has_two_derivatives_that_are_finite_at_zero_stress():
    V = unit_space("triangle", 2, components=2)

    def misfit(scale):
        material = STEEL | {"yield_stress": lambda x: 2e8 * scale * (1 + x[1]), "E": 2e11 * scale**2}
        return ((stresses(V, material, STRAINS[:6]) / 1e8) ** 2).sum()

    both = jax.jit(lambda scale: jnp.array(jax.jvp(jax.value_and_grad(misfit), (scale,), (1.0,))))
    close(both(1.0)[:, 1], slope(lambda scale: both(scale)[0], 1.0), 1e-7)


def test_values_at_points_stand_wherever_a_function_does():
    def p(x):
        return 1 + x[0] * x[1]

    u = jnp.zeros(SQUARE.n_dofs)
    stored = fem.at_points(SQUARE, u, lambda u, du, x: p(x))
    assert stored.values.shape == (SQUARE.n_cells, 3)
    close(fem.element_matrices(SQUARE, p=stored, q=stored), fem.element_matrices(SQUARE, p=p, q=p), 0, 1e-14)
    close(fem.integrate(SQUARE, u, lambda u, du, x, p: p, coefficients={"p": stored}), 1.25)
    close(fem.integrate(SQUARE, fem.project(SQUARE, stored, **DIRECT)), 1.25)
    with pytest.raises(ValueError, match="same quadrature"):
        fem.element_matrices(SQUARE, p=stored, quadrature=fem.gauss(4))
    with pytest.raises(TypeError, match="no values on a boundary"):
        fem.assemble(SQUARE, bcs={"left": fem.Neumann(stored)})
