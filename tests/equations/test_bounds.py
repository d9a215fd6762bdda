import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear
from support import HELD, SQUARE, close, shaken, slope, slow, unit_mesh, unit_space

import jaxfem as fem

STRING = unit_space("line", 40)


def sagging(x):
    return 4 * np.maximum(abs(x - 0.5) - 0.25, 0) ** 2 - 0.25


@pytest.mark.parametrize("V", [STRING, unit_space("line", 8, 2), unit_space("line", 4000)], ids=repr)
def test_a_string_lies_on_the_floor_from_a_quarter_to_three_quarters(V):
    terms = {"f": -8.0, "bcs": HELD, "bounds": (-0.25, None)}
    u = fem.solve(V, **terms)
    close(u, sagging(V.points), 0, 1e-11)
    close(fem.flux(V, u, "left", **terms), 2, 1e-8)
    close(fem.solve(V, f=8.0, bcs=HELD, bounds=(None, 0.25)), -u, 0, 1e-11)


def test_the_edge_of_the_contact_crosses_a_long_strip_in_few_rounds():
    V = fem.lagrange(fem.rectangle((0, 0), (1, 1e-3), (2000, 1), "quadrilateral"))
    bcs = dict.fromkeys(["left", "right"], fem.Dirichlet(0.0))
    # The heavy load lies where the strip is on the floor anyway.
    f = [-8.0, lambda x: -1e4 * (abs(x[0] - 0.5) < 0.1)]
    u, info = fem.solve(V, f=f, bcs=bcs, bounds=(-0.25, None), return_info=True)
    close(u, sagging(V.points[:, 0]), 0, 1e-11)
    assert info.iterations < 150


def least_energy(A, b, low, high):
    root = np.linalg.cholesky(np.asarray(A.todense())).T
    return lsq_linear(root, np.linalg.solve(root.T, b), (low, high), "bvls", tol=1e-14).x


@pytest.mark.parametrize(
    "V",
    [
        fem.lagrange(shaken(unit_mesh("triangle", 10))),
        unit_space("triangle", 5, 2),
        unit_space("hexahedron", 2, 2),
        fem.discontinuous(unit_mesh("quadrilateral", 5), 1),
    ],
    ids=repr,
)
def test_two_obstacles_give_what_a_quadratic_program_does(V):
    terms = {"p": lambda x: 1 + 9 * x[0], "f": lambda x: 900 * jnp.sin(7 * x[0] + x[1]), "bcs": HELD}
    low, high = fem.interpolate(V, lambda x: -0.1 - x[1] ** 2), np.where(V.points[:, 1] > 0.4, 0.3, np.inf)
    u = fem.solve(V, **terms, bounds=(low, fem.Nodal(high)))
    assert (u == low).any() and (u == high).any()
    close(u, least_energy(*fem.assemble(V, **terms), low, high), 0, 1e-10)


def test_bounds_that_are_not_reached_or_only_grazed_change_nothing():
    u = fem.solve(SQUARE, f=1.0, bcs=HELD)
    for bounds in ((-1.0, 1e30), (0.0, None), (u, None), (u, u), (None, None)):
        close(fem.solve(SQUARE, f=1.0, bcs=HELD, bounds=bounds), u, 0, 1e-12)


def test_a_bound_that_jumps_holds_on_both_sides():
    V = fem.lagrange(fem.mark(unit_mesh("line", 4), regions={"step": lambda x: abs(x - 0.375) < 0.1}))
    for low in ({"step": 1.0}, fem.PerCell([0, 1, 0, 0])):
        close(fem.solve(V, bcs=HELD, bounds=(low, None)), [0, 1, 1, 0.5, 0], 0, 1e-12)


def test_a_block_that_only_the_floor_holds_falls_onto_it():
    V = unit_space("quadrilateral", 6, components=2)
    terms = {
        "form": fem.plane_stress,
        "coefficients": {"E": 1e3, "nu": 0.25},
        "bounds": ({"bottom": [None, -2.0]}, None),
    }
    terms["bcs"] = {"left": fem.Dirichlet(0.0, 0), "top": fem.Neumann([0.0, -1.0])}
    u = fem.solve_form(V, **terms)
    close(u, V.points * [0.25e-3, -1e-3] - [0, 2], 0, 1e-11)
    close(fem.flux(V, u, "bottom", **terms), [0, 1], 0, 1e-8)


def test_a_nonlinear_form_holds_off_the_bounds():
    """With the flux of the logarithm, that is the string."""
    V = unit_space("line", 16, 4)
    u = fem.solve_form(
        V, lambda u, du, x: (8.0, du / u), bcs={"boundary": fem.Dirichlet(1.0)}, bounds=(np.exp(-0.25), None)
    )
    close(np.log(u), sagging(V.points), 0, 1e-6)


def test_with_several_fields_the_bounds_go_by_field():
    V, bcs = {"a": STRING, "b": unit_space("line", 40, 2)}, {"a": HELD, "b": HELD}
    u = fem.solve_form(V, lambda u, du, x: ({"a": 8.0, "b": 8.0}, du), bcs=bcs, bounds={"a": (-0.25, None)})
    close(u["a"], sagging(STRING.points), 0, 1e-11)
    close(u["b"].min(), -1)


@pytest.mark.parametrize("V", [STRING, slow(SQUARE)], ids=repr)
@pytest.mark.every_jax
def test_the_compiled_solve_has_gradients_and_says_if_the_bounds_cross(V):
    @jax.jit
    @(lambda function: jax.value_and_grad(function, has_aux=True))
    def loss(k):
        u, info = fem.solve(V, p=k[0], f=k[1], bcs=HELD, bounds=(k[2], k[3]), return_info=True)
        return (u**2).sum(), info.status

    k, direction = jnp.array([1.0, -8.3, -0.27, 1.0]), jnp.array([1.0, 2.0, 0.5, 1.0])
    close(loss(k)[0][0], (fem.solve(V, f=-8.3, bcs=HELD, bounds=(-0.27, 1.0)) ** 2).sum())
    close(loss(k)[1] @ direction, slope(lambda t: loss(k + t * direction)[0][0], 0.0, 1e-6), 1e-7)
    for crossing in (k.at[3].set(-1), k.at[2].set(0.1)):
        value, status = loss(crossing)[0]
        assert np.isnan(value) and status == fem.Status.BOUNDS_CROSS


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"bounds": (lambda x: x - 1, lambda x: jnp.where(x == 0.5, -0.6, 1))}, r"above the upper one at x = 0\.5"),
        ({"bounds": (0.1, None)}, "Dirichlet value lies outside the bounds at x = 0"),
        ({"bounds": (0.1, 1e30)}, "Dirichlet value lies outside"),
        ({"bounds": 0.0}, "a pair"),
        ({"bounds": (0.0, None), "q": 1j}, "complex"),
        ({"bounds": (0.0, None), "bcs": None, "mean": 1.0}, "mean"),
    ],
)
def test_bad_input_is_refused(terms, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fem.solve(STRING, **{"bcs": HELD} | terms)


def test_a_body_that_falls_away_from_its_bound_has_no_solution():
    with pytest.raises(fem.SolveError, match="singular"):
        fem.solve(STRING, f=1.0, bounds=(0.0, None))
