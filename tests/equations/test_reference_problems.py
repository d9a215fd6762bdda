"""The 1D problems whose answers are known in closed form or from other programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import HELD, close, scrambled, slow, to_digits, unit_mesh, unit_space

import jaxfem as fem


def wave(x):
    return jnp.exp(1 - x) * jnp.sin(5 * jnp.pi * x)


def solve_a(V, f, g):
    return fem.solve(V, p=lambda x: x, f=f, bcs={"left": fem.Dirichlet(0.0), "right": fem.Neumann(2 * g)})


def test_a1_cubic_elements_with_a_variable_coefficient():
    V = fem.lagrange(fem.interval(1, 2, 100), 3)
    x = V.points
    close(solve_a(V, lambda x: x - 1.5, 1.0), 1.5 * x - x**2 / 4 + np.log(x) - 1.25, 0, 2e-11)


@pytest.mark.parametrize(
    ("n", "printed"), [(10, "4.99885e-3"), (40, "1.8382e-5"), (100, "4.69046e-7"), (215, "2.19407e-8")]
)
def test_a2_has_the_errors_of_the_am225_program(n, printed):
    """For 215 cells that program prints 2.19386e-8. The figure here is the same system solved to 30 digits."""
    V = fem.lagrange(fem.interval(1, 2, n), 3)
    load = fem.manufacture(wave, lambda x: x)
    gap = jax.jit(lambda V: solve_a(V, fem.Nodal(fem.interpolate(V, load)), 5 * np.pi / np.e) - wave(V.points))(V)
    to_digits(np.trapezoid(np.square(gap), V.points) ** 0.5, printed)


@pytest.mark.slow
def test_a2_round_off_does_not_grow_with_a_million_cubic_cells():
    V = fem.lagrange(fem.interval(1, 2, 10**6), 3)
    load = fem.manufacture(wave, lambda x: x)
    assert jax.jit(lambda V: fem.error(V, solve_a(V, load, 5 * np.pi / np.e), wave, "max"))(V) < 1e-11


def test_b1_a_unit_flux_gives_a_unit_slope():
    V = unit_space("line", 7)
    close(fem.solve(V, bcs={"left": fem.Dirichlet(0.0), "right": fem.Neumann(1.0)}), V.points)


@pytest.mark.slow
def test_c1_the_mean_square_error_keeps_falling():
    meshes = [unit_mesh("line", 2**k) for k in range(1, 8)]
    terms = {"q": 1.0, "f": lambda x: x, "bcs": HELD, "quadrature": fem.clenshaw_curtis(5)}
    study = fem.convergence(meshes, lambda x: x - jnp.sinh(x) / np.sinh(1), degree=2, norms="mse", **terms)
    table = ["9.2707e-11", "4.1086e-13", "1.7068e-15", "6.8763e-18", "2.728e-20", "1.07e-22", "4e-25"]
    for actual, printed in zip(study.errors["mse"], table, strict=True):
        to_digits(actual, printed)


@pytest.mark.slow
def test_c2_a_projection_is_orthogonal_and_of_order_degree_plus_one():
    @jax.jit
    def measure(V):
        u = fem.project(V, jnp.exp, fem.gauss(8))
        moments = fem.assemble(V, f=[fem.Nodal(-u), jnp.exp], quadrature=fem.gauss(8))[1]
        return fem.error(V, u, jnp.exp), jnp.abs(moments).max()

    (coarse, moment), (fine, _) = (measure(unit_space("line", n, 2)) for n in (32, 64))
    close(np.log2(coarse / fine), 3, 0, 0.05)
    assert moment < 1e-15


@pytest.mark.parametrize(
    ("n", "table"),
    [
        (10, ["7.7742e-04", "2.7681e-02", "1.5627e-03", "4.6907e-02"]),
        (20, ["1.8839e-04", "1.3151e-02", "3.7730e-04", "2.2641e-02"]),
        (40, ["4.6714e-05", "6.4853e-03", "9.3460e-05", "1.1216e-02"]),
        (80, ["1.1654e-05", "3.2313e-03", "2.3311e-05", "5.5946e-03"]),
    ],
)
def test_d_the_pure_neumann_problem_has_its_multiplier_and_errors(n, table):
    @jax.jit
    def measure(V):
        u, info = fem.solve(
            V, f=lambda x: -12 * x**2 + 12 * x - 2, mean=1 / 30, quadrature=fem.lobatto(2), return_info=True
        )
        rules = (fem.gauss(2), fem.lobatto(2))
        return info.multiplier, [
            fem.error(V, u, lambda x: (x * x - x) ** 2, norm, rule) for rule in rules for norm in ("L2", "H1")
        ]

    multiplier, errors = measure(unit_space("line", n))
    close(multiplier, -2 / n**2)
    for actual, printed in zip(errors, table, strict=True):
        to_digits(actual, printed)


def robin_solution(a):
    """For u'(0) + a u(0) = 2 and u'(1) + 2 u(1) = 1."""
    A, B = np.linalg.solve([[1 + a, a - 1], [3 * np.e, 1 / np.e]], [2, 1])
    return lambda x: A * jnp.exp(x) + B * jnp.exp(-x)


E = {
    "E1": (1, 2 * np.pi, lambda x: 20 * jnp.cos(3 * x), {}, lambda x: 2 * jnp.cos(3 * x)),
    "E2": (
        4,
        3,
        None,
        {"left": fem.Neumann(-1.0), "right": fem.Neumann(5.0)},
        lambda x: (5 * jnp.cosh(2 * x) - jnp.cosh(6 - 2 * x)) / (2 * np.sinh(6)),
    ),
    "E3": (
        8 * np.pi**2 / 3,
        1,
        lambda x: 20 * np.pi**2 * jnp.sin(2 * np.pi * x),
        HELD,
        lambda x: 3 * jnp.sin(2 * np.pi * x),
    ),
    "E4": (
        9,
        1,
        None,
        {"left": fem.Dirichlet(0.0), "right": fem.Dirichlet(1.0)},
        lambda x: jnp.sinh(3 * x) / np.sinh(3),
    ),
    "E5": (
        1,
        1,
        None,
        {"left": fem.Robin(-1, -2), "right": fem.Robin(2, 1)},
        lambda x: jnp.exp(x) + (np.e - 3 * np.e**2) * jnp.exp(-x),
    ),
    "indefinite": (1, 1, None, {"left": fem.Robin(-3, -2), "right": fem.Robin(2, 1)}, robin_solution(3)),
    "negative q": (
        -400,
        1,
        None,
        {"left": fem.Dirichlet(0.0), "right": fem.Dirichlet(1.0)},
        lambda x: jnp.sin(20 * x) / np.sin(20),
    ),
}


@pytest.mark.parametrize(
    ("name", "solver"),
    [*((name, "cg") for name in E), *(slow(f"E{k}", "cholesky") for k in range(1, 5)), ("E5", "cholesky")],
)
def test_e_every_kind_of_condition_converges_at_second_order_on_even_and_uneven_meshes(name, solver):
    c, length, f, bcs, exact = E[name]
    steps = [np.linspace(0, 1, n + 1) for n in (400, 800)]
    meshes = [fem.grid(length * t) for t in steps] + [fem.grid(length * (t + t**2) / 2) for t in steps]
    study = fem.convergence(meshes, exact, q=c, f=f or 0.0, bcs=bcs, norms="L2", quadrature=fem.gauss(2), solver=solver)
    close(study.orders["L2"][[0, 2]], 2, 0, 0.01)


@pytest.mark.parametrize("degree", [10, slow(20)])
def test_high_degrees_reach_round_off(degree):
    V = fem.lagrange(fem.grid([0, 0.3, 0.45, 1]), degree)
    u = fem.solve(V, f=lambda x: jnp.sin(x), bcs={"boundary": fem.Dirichlet(jnp.sin)})
    close(u, np.sin(V.points), 0, 1e-13)


def test_a_1d_mesh_may_be_numbered_any_way():
    V = fem.lagrange(scrambled(unit_mesh("line", 40)), 4)
    close(
        fem.solve(V, q=-36.0, bcs={"boundary": fem.Dirichlet(lambda x: jnp.sin(6 * x))}), np.sin(6 * V.points), 0, 1e-8
    )
