"""Arguments that can mislead: the order of a dict, terms that u does not solve, and parameters with no gradient."""

import warnings
from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import HELD, SQUARE, close, unit_mesh, unit_space

import jaxfem as fem

pytestmark = pytest.mark.filterwarnings("error")

LINE = unit_space("line", 10, 2)
REGIONS = {"wall": lambda x: x < 2, "insulation": lambda x: x > 0.5, "near": lambda x: x < 0.7}
WALL = fem.lagrange(fem.mark(unit_mesh("line", 10), regions=REGIONS), 2)
HEATED = {"left": fem.Dirichlet(0.0), "right": fem.Neumann(1.0)}


def far_end(p):
    return fem.solve(WALL, p=p, bcs=HEATED)[-1]


@pytest.mark.slow
def test_h6_a_region_within_another_keeps_its_value_through_a_transformation():
    value, gradient = jax.value_and_grad(far_end)({"wall": 1.0, "insulation": 0.04})
    close([value, gradient["insulation"], gradient["wall"]], [13, -312.5, -0.5])
    close([far_end({"wall": 1.0, "insulation": 0.04}), far_end({"insulation": 0.04, "wall": 1.0})], 13)
    with pytest.warns(UserWarning, match="'insulation' has no effect"):
        close(far_end(OrderedDict(insulation=0.04, wall=1.0)), 1)


def test_a_boundary_within_another_keeps_its_value_too():
    bcs = {"boundary": fem.Dirichlet(0.0), "bottom": fem.Dirichlet(1.0)}
    loads = jax.jit(lambda bcs: fem.assemble(SQUARE, bcs=bcs)[1])(bcs)
    close(loads[SQUARE.boundary_dofs("bottom")], 1)
    with pytest.warns(UserWarning, match="'left' has no effect: it lies within the later 'boundary'"):
        close(fem.solve(LINE, bcs={"left": fem.Dirichlet(1.0), "boundary": fem.Dirichlet(2.0)}), 2)


def test_an_order_that_jax_may_have_changed_is_pointed_out():
    p, bcs = {"near": 1.0, "insulation": 0.5}, {"top": fem.Dirichlet(1.0), "left": fem.Dirichlet(0.0)}
    close(far_end(p), 1.5)
    for call, given in ((far_end, p), (lambda bcs: fem.assemble(SQUARE, bcs=bcs)[1], bcs)):
        with pytest.warns(UserWarning, match="overlap, and the second wins there.*OrderedDict"):
            jax.eval_shape(call, given)
        jax.eval_shape(call, OrderedDict(given))
    jax.eval_shape(lambda g: fem.assemble(SQUARE, bcs={"left": fem.Dirichlet(g), "top": fem.Dirichlet(-g)})[1], 1.0)


@pytest.mark.slow
def test_h7_a_parameter_with_no_gradient_is_named_and_not_called_converged():
    def model(k):
        return fem.solve(LINE, p=lambda x: jnp.where(x < k["a"], 1.0, 10.0), f=k["f"], bcs=HEATED)

    data, start = model({"a": 0.3, "f": 2.0}), {"a": 0.6, "f": 1.0}
    for fit in (
        lambda: fem.fit(lambda k: ((model(k) - data) ** 2).sum(), start),
        lambda: fem.least_squares(model, start, data),
    ):
        with warnings.catch_warnings(record=True, action="always") as caught:
            assert not fit().converged
        assert str(caught[0].message).startswith("params['a'] has no gradient") and caught[0].filename == __file__


def test_a_start_at_the_minimum_or_a_level_floor_has_converged():
    assert fem.fit(lambda x: (x - 1) ** 2, 1.0).converged
    assert fem.fit(lambda x: jnp.maximum(x, 0.0), 1.0).converged
    with pytest.warns(UserWarning, match="this is no minimum"):
        assert not fem.fit(jnp.cos, 0.0).converged


@pytest.mark.parametrize("x64", [True, False])
def test_h9_flux_notices_a_term_that_was_left_out(x64):
    terms = {"p": 50.0, "f": 100.0, "bcs": HELD}
    with jax.enable_x64(x64):
        u = fem.solve(LINE, **terms)
        close([fem.flux(LINE, u, "left", **terms), fem.flux(LINE, u, "left", p=50.0, f=100.0)], -50, 1e-6)
        for left_out in ("p", "f"):
            given = {name: term for name, term in terms.items() if name != left_out}
            with pytest.warns(UserWarning, match="u does not solve the terms"):
                fem.flux(LINE, u, "left", **given)
        with pytest.raises(ValueError, match="u does not solve the terms"):
            fem.flux(LINE, u, "left", **given, check=True)
        close(fem.flux(LINE, u, "left", **given, check=False), -50 + 100 / 60, 1e-6)


@pytest.mark.slow
def test_a_checked_flux_is_nan_under_a_transformation():
    u = LINE.points * (1 - LINE.points)
    fluxes = jax.vmap(lambda f: fem.flux(LINE, u, "left", f=f, bcs=HELD, check=True))(np.array([2.0, 0]))
    close(fluxes[0], -1)
    assert np.isnan(fluxes[1])


def test_h10_a_reaction_needs_its_form():
    W, material = (
        fem.lagrange(fem.rectangle((0, 0), (4, 1), (8, 2), "quadrilateral"), components=2),
        {"E": 2e11, "nu": 0.3},
    )
    bcs = {"left": fem.Dirichlet(0.0, 0), "bottom": fem.Dirichlet(0.0, 1), "right": fem.Neumann([1e6, 0])}
    u = W.points * [5e-6, -1.5e-6]
    close(fem.flux(W, u, "left", form=fem.plane_stress, coefficients=material, bcs=bcs), [-1e6, 0], 1e-12, 1e-6)
    with pytest.warns(UserWarning, match="u does not solve the terms"):
        fem.flux(W, u, "left", bcs=bcs)
    with pytest.warns(UserWarning, match="pass the form="):
        fem.flux(W, u, "left")


def disc(n):
    angles = 2 * np.pi * np.arange(n) / n
    cells = np.column_stack([np.full(n, n), np.arange(n), (np.arange(n) + 1) % n])
    return fem.Mesh([*np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0]], cells)


def test_i9_a_point_on_the_true_rim_or_typed_to_six_digits_has_its_value():
    V, angles = fem.lagrange(disc(24)), np.linspace(0, 6, 50)
    rim = np.column_stack([np.cos(angles), np.sin(angles)])
    close(fem.evaluate(V, V.points @ [1, 2], rim), rim @ [1, 2], 0, 1e-12)
    with pytest.raises(ValueError, match=r"point 1 .* is about 0.00852 away.*tol"):
        fem.probe(V, rim, tol=1e-6)
    wedge = fem.lagrange(fem.Mesh([[0, 0], [3, 0], [0, 2]], [[0, 1, 2]]))
    close(fem.evaluate(wedge, wedge.points[:, 1], [2, 0.666667]), 0.666667)


def test_a_point_past_a_straight_edge_is_outside_unless_the_tolerance_reaches_it():
    u, point = SQUARE.points[:, 0], [1.001, 0.52]
    with pytest.raises(ValueError, match="about 0.001 away"):
        fem.evaluate(SQUARE, u, point)
    close(fem.evaluate(SQUARE, u, point, tol=0.002), 1.001)
    close(fem.assemble(SQUARE, f=fem.PointSources(point, 3.0, tol=0.002))[1].sum(), 3)
    with pytest.raises(ValueError, match="tol is a distance"):
        fem.probe(SQUARE, point, tol=-1)
