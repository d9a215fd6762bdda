import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import HELD, close, unit_mesh

import jaxfem as fem

HALVES = {"near": lambda x: x < 0.5, "far": lambda x: x > 0.5}
V = fem.lagrange(fem.mark(unit_mesh("line", 4), regions=HALVES), 2)
ENDS = {"left": fem.Dirichlet(0.0), "right": fem.Dirichlet(1.0)}


@pytest.mark.parametrize(
    "p",
    [
        lambda x: jnp.where(x < 0.5, 1, 3),
        fem.PerCell([1, 1, 3, 3]),
        {"near": 1.0, "far": lambda x: 3.0},
        {"near": fem.Nodal(np.ones(9)), "far": np.array([[3.0]])},
    ],
)
def test_every_form_of_a_layered_p_gives_the_series_resistance(p):
    close(fem.solve(V, p=p, bcs=ENDS), np.interp(V.points, [0, 0.5, 1], [0, 0.75, 1]))


def test_nodal_values_may_come_from_another_space():
    W = fem.lagrange(V.mesh, 1)
    close(fem.solve(V, f=fem.Nodal(6 * W.points, W), bcs=HELD)[::2], W.points - W.points**3, 0, 1e-14)


def test_a_list_of_loads_is_their_sum_and_a_load_is_zero_in_regions_left_out():
    x = V.points
    u = fem.solve(V, f=[2.0, fem.PointSources([0.25], [4.0]), {"far": 8.0}], bcs=HELD)
    close(u, x * (1 - x) + np.minimum(3 * x, 1 - x) + x - 4 * np.maximum(x - 0.5, 0) ** 2, 0, 1e-14)


def test_a_function_that_is_nan_outside_its_region_leaves_gradients_finite():
    def total(a):
        return fem.assemble(V, f={"far": lambda x: a * jnp.sqrt(x - 0.5) ** 2})[1].sum()

    close(jax.grad(total)(1.0), 0.125)


@pytest.mark.slow
def test_coefficients_and_conditions_cross_jit_and_print_briefly():
    bcs = {"left": fem.Robin(lambda x: 1.0, {"near": 0.0}), "right": fem.Dirichlet(fem.Nodal(2 * np.ones(9)))}
    close(jax.jit(lambda V, p, bcs: fem.solve(V, p=p, bcs=bcs))(V, fem.PerCell(np.ones(4)), bcs), 1 + V.points)
    assert repr(list(bcs.values())) == "[Robin(<function>, {near}), Dirichlet(Nodal(<array (9,)>))]"


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ({"p": np.ones(9)}, ValueError, "ambiguous.*Nodal.*PerCell"),
        ({"f": [1.0] * 9}, ValueError, "ambiguous.*Nodal.*PerCell"),
        ({"p": fem.Nodal(np.ones(4))}, ValueError, "each of 9 nodes"),
        ({"q": fem.PerCell(np.ones(9))}, ValueError, "each of 4 cells"),
        ({"f": lambda x: jnp.array([x, x])}, ValueError, r"f must be a scalar.*\(2,\)"),
        ({"f": lambda x: np.sin(x)}, TypeError, "f is written with NumPy.*jax.numpy"),
        ({"p": lambda x: 1 if x < 0.5 else 2}, TypeError, "jnp.where"),
        ({"f": lambda x: None}, TypeError, "numbers"),
        ({"p": "x"}, TypeError, "numbers"),
        ({"p": {"near": 1.0}}, ValueError, "no value in region 'far'"),
        ({"p": {"Near": 1.0}}, ValueError, "Did you mean 'near'"),
        ({"p": fem.PointSources(0.5, 1.0)}, TypeError, "only in the load"),
        ({"f": fem.PointSources(1.5, 1.0)}, ValueError, "outside the mesh"),
        ({"f": fem.PointSources([0.2, 0.4], [1, 2, 3])}, ValueError, "2 points"),
        ({"f": fem.InTime(lambda t: t)}, TypeError, "only evolve"),
        ({"p": fem.Nodal(np.ones(9), fem.lagrange(unit_mesh("line", 8)))}, ValueError, "same mesh"),
        ({"bcs": {"Left": fem.Dirichlet(0.0)}}, ValueError, "Did you mean 'left'. It has: left, right, boundary"),
        ({"bcs": {"left": 0.0}}, TypeError, "Dirichlet"),
        ({"bcs": {"left": fem.Dirichlet(0.0, component=1)}}, ValueError, "component 1"),
        ({"bcs": {"left": fem.Flux(lambda u, x, n: u)}}, TypeError, "solve_form"),
        ({"bcs": None}, ValueError, "up to a constant.*mean="),
        ({"mean": 0.0}, ValueError, "already fixed"),
        ({"solver": "lu"}, ValueError, "cg, cholesky, gmres"),
        ({"tol": -1.0}, ValueError, "between 0 and 1"),
        ({"quadrature": 3}, TypeError, r"gauss\(n\)"),
    ],
)
def test_wrong_terms_are_refused_at_once(arguments, kind, message):
    with pytest.raises(kind, match=message):
        fem.solve(V, **{"bcs": HELD, **arguments})
