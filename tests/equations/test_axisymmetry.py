import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, shaken, slope, unit_mesh

import jaxfem as fem

CYLINDER = fem.lagrange(shaken(unit_mesh("triangle", 4)), 2, axisymmetric=True)
STEEL = {"E": 200.0, "nu": 0.3}


@pytest.mark.parametrize("cell_type", ["line", "triangle", "quadrilateral"])
@pytest.mark.parametrize("family", [fem.lagrange, fem.discontinuous])
def test_a_heated_wire_has_its_parabola_and_gives_off_all_its_heat(cell_type, family):
    V = family(unit_mesh(cell_type, 3), 2, axisymmetric=True)
    terms = {"p": 2.0, "f": 8.0, "bcs": {"right": fem.Robin(4.0, 0.0)}}
    u, r = fem.solve(V, **terms), V.points.reshape(V.n_dofs, -1)[:, 0]
    close(u, 2 - r**2)
    close([fem.flux(V, u, "right", **terms), fem.integrate(V, u)], [-8 * np.pi, 1.5 * np.pi])
    close(fem.flux(V, u, "left", **terms), 0, 0, 1e-11)


@pytest.mark.parametrize("degree", [1, 2])
def test_the_order_holds_up_to_the_axis(degree):
    def exact(x):
        return jnp.cos(x[0]) * jnp.exp(x[1])

    def error(n):
        V = fem.lagrange(unit_mesh("triangle", n), degree, axisymmetric=True)
        bcs = dict.fromkeys(["right", "top", "bottom"], fem.Dirichlet(exact))
        return fem.error(V, fem.solve(V, f=lambda x: jnp.sin(x[0]) / x[0] * jnp.exp(x[1]), bcs=bcs), exact)

    assert np.log2(error(8) / error(16)) > degree + 0.9


def test_a_point_source_is_the_total_around_its_ring():
    terms = {"f": fem.PointSources([[0.0, 0.5], [0.5, 0.5]], [3.0, 4.0]), "bcs": {"right": fem.Dirichlet(0.0)}}
    close(fem.flux(CYLINDER, fem.solve(CYLINDER, **terms), "right", **terms), -7)


def test_a_thick_pipe_under_pressure_has_lames_displacement_and_hoop_stress():
    V = fem.lagrange(fem.interval(1, 2, 16), 4, axisymmetric=True)
    u, r = fem.solve_form(V, fem.axisymmetric_elastic, coefficients=STEEL, bcs={"left": fem.Neumann(3.0)}), V.points
    close(u, 1.3 / 200 * (0.4 * r + 4 / r), 1e-8)

    def hoop(u, du, x):
        return x * fem.axisymmetric_elastic(u, du, x, **STEEL)[0]

    close(fem.integrate(V, u, hoop, "left") / (2 * np.pi), 5, 1e-5)


def test_a_solid_cylinder_stretches_evenly_with_or_without_a_condition_on_its_axis():
    V = fem.lagrange(CYLINDER.mesh, 1, components=2, axisymmetric=True)
    pulled = {"bottom": fem.Dirichlet(0.0, 1), "top": fem.Neumann([0.0, 2.0])}
    for bcs in (pulled, pulled | {"left": fem.Dirichlet(0.0, 0)}):
        terms = {"coefficients": STEEL, "bcs": bcs}
        u = fem.solve_form(V, fem.axisymmetric_elastic, **terms)
        close(u, V.points * [-0.003, 0.01], 0, 1e-13)
        close(fem.flux(V, u, "bottom", form=fem.axisymmetric_elastic, **terms), [0, -2 * np.pi], 0, 1e-10)


def test_the_estimate_sees_the_radius():
    V, terms = (
        fem.lagrange(unit_mesh("triangle", 8), axisymmetric=True),
        {"f": 4.0, "bcs": {"right": fem.Dirichlet(0.0)}},
    )
    u = fem.solve(V, **terms)
    estimate = np.linalg.norm(fem.estimate_error(V, u, **terms).values)
    close(estimate, fem.error(V, u, lambda x: 1 - x[0] ** 2, "H1-semi"), 0.3)


@pytest.mark.slow
def test_a_drum_has_bessels_zeros():
    V = fem.lagrange(fem.interval(0, 1, 12), 4, axisymmetric=True)
    close(
        fem.eigenmodes(V, 2, bcs={"right": fem.Dirichlet(0.0)})[0] ** 0.5, [2.404825557695773, 5.520078110286311], 1e-9
    )


@pytest.mark.slow
def test_the_radius_has_a_gradient_and_cannot_be_moved_across_the_axis():
    V = fem.lagrange(fem.interval(0, 1, 4), 2, axisymmetric=True)

    @jax.jit
    @jax.value_and_grad
    def centre(shift):
        return fem.solve(fem.move(V, V.mesh.points + shift), f=4.0, bcs={"right": fem.Dirichlet(0.0)})[0]

    close(centre(0.5)[1], slope(lambda shift: centre(shift)[0], 0.5), 1e-8)
    assert np.isnan(centre(-0.01)[0])


PLATE = fem.lagrange(CYLINDER.mesh, components=2)
BODY = fem.lagrange(CYLINDER.mesh, components=2, axisymmetric=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fem.lagrange(fem.interval(-1, 1, 4), axisymmetric=True), "radius, which cannot be negative"),
        (lambda: fem.move(CYLINDER, CYLINDER.mesh.points - 0.1), "radius, which cannot be negative"),
        (lambda: fem.lagrange(unit_mesh("hexahedron", 1), axisymmetric=True), "in 3D"),
        (lambda: fem.lagrange(unit_mesh("triangle", 3), periodic=[("left", "right")], axisymmetric=True), "only z"),
        (lambda: fem.solve_form(PLATE, fem.axisymmetric_elastic, coefficients=STEEL), "axisymmetric=True"),
        (lambda: fem.solve_form(BODY, fem.plane_strain, coefficients=STEEL), "no hoop strain"),
        (lambda: fem.solve_form({"a": BODY, "b": PLATE}, lambda u, du, x: (u, du)), "to all"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
