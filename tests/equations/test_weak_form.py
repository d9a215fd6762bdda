import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import DIRECT, HELD, close, shaken, slope, unit_mesh, unit_space

import jaxfem as fem

LINE = unit_space("line", 40, 3)


@pytest.mark.slow
def test_bratu_has_its_published_value_two_derivatives_and_no_solution_past_the_fold():
    def middle(load):
        u, info = fem.solve_form(LINE, lambda u, du, x: (-load * jnp.exp(u), du), bcs=HELD, return_info=True, **DIRECT)
        return u[60], info

    def two_derivatives(load):
        return jax.jvp(lambda load: jax.value_and_grad(middle, has_aux=True)(load), (load,), (1.0,))

    ((values, info), first), (_, second) = jax.jit(jax.vmap(two_derivatives))(jnp.array([1.0, 3.6]))
    close(values[0], 0.14053921440, 0, 1e-10)

    # u(1/2) = 2 log cosh t, where the load is 8 t² / cosh² t.
    def load_at(value):
        return 8 * jnp.arccosh(jnp.exp(value / 2)) ** 2 / jnp.exp(value)

    rise, bend = jax.grad(load_at)(0.14053921440), jax.hessian(load_at)(0.14053921440)
    close([first[0], second[0]], [1 / rise, -bend / rise**3], 1e-7)
    assert np.isnan([values[1], first[1], second[1]]).all()
    with pytest.raises(fem.SolveError, match="Newton.*no solution"):
        fem.check(info)


def exact(x):
    return jnp.sin(2 * x[0] + x[1]) + 1


@pytest.mark.parametrize(
    "physics",
    [lambda u, du: (0.0, (1 + u**2) * du), lambda u, du: (jnp.array([20.0, -10.0]) @ du, du)],
    ids=["nonlinear diffusion", "advection"],
)
@pytest.mark.slow
def test_manufactured_solutions_converge_at_their_optimal_order(physics):
    def load(x):
        def terms(x):
            return physics(exact(x), jax.grad(exact)(x))

        return terms(x)[0] - jnp.trace(jax.jacfwd(terms)(x)[1])

    def errors(V):
        u = fem.solve_form(V, lambda u, du, x: physics(u, du), f=load, bcs={"boundary": fem.Dirichlet(exact)}, **DIRECT)
        return jnp.array([fem.error(V, u, exact, norm) for norm in ("L2", "H1")])

    close(np.log2(errors(unit_space("triangle", 8, 2)) / errors(unit_space("triangle", 16, 2))), [3, 2], 0, 0.15)


@pytest.mark.slow
@pytest.mark.parametrize("cell_type", ["line", "quadrilateral"])
def test_gradients_with_an_unsymmetric_tangent_agree_with_finite_differences(cell_type):
    V = unit_space(cell_type, 5, 2)

    @jax.jit
    @jax.value_and_grad
    def total(parameters):
        wind, stiffness, value, radiation, alpha, length = parameters
        W = fem.move(V, length * V.mesh.points)
        right = [fem.Flux(lambda u, x, n: -radiation * u**4), fem.Robin(alpha, 1.0)]
        u = fem.solve_form(
            W,
            lambda u, du, x, k: (wind * du.sum() - 1, k * (1 + u**2) * du),
            coefficients={"k": fem.PerCell(stiffness + np.linspace(0, 1, V.n_cells))},
            bcs={"left": fem.Dirichlet(value), "right": right},
            solver="cg" if cell_type == "line" else "gmres",
        )
        return (u**2).sum()

    at = jnp.array([4.0, 1.0, 0.7, 0.5, 0.3, 1.1])
    close(total(at)[1], [slope(lambda t, e=e: total(at + t * e)[0], 0.0, 1e-3) for e in np.eye(6)], 1e-7)


@pytest.mark.slow
def test_radiation_gives_the_root_of_its_quartic():
    bcs = {"left": fem.Dirichlet(1000.0), "right": fem.Flux(lambda u, x, n: -5.67e-8 * n * (u**4 - 300.0**4))}
    u = fem.solve_form(LINE, lambda u, du, x: (0.0, 10 * du), bcs=bcs)
    roots = np.roots([5.67e-8, 0, 0, 10, -1e4 - 5.67e-8 * 300.0**4])
    close(u, 1000 + (roots[np.isreal(roots)].real.max() - 1000) * LINE.points)


@pytest.mark.slow
def test_a_mean_holds_where_the_form_depends_on_the_level_of_u():
    # u du = 3/2 gives u = sqrt(1 + 3x), whose mean is 14/9.
    u = fem.solve_form(
        LINE,
        lambda u, du, x: (0.0, u * du),
        bcs={"left": fem.Neumann(-1.5), "right": fem.Neumann(1.5)},
        mean=14 / 9,
        **DIRECT,
    )
    close(u, np.sqrt(1 + 3 * LINE.points), 1e-7)


@pytest.mark.parametrize(
    ("form", "kind", "message"),
    [
        (lambda u, du, x: du, TypeError, r"pair \(s, F\)"),
        (lambda u, du, x: (0.0, jnp.ones(2)), ValueError, "shape of du"),
        (lambda u, du, x: (np.exp(u), du), TypeError, "jax.numpy"),
    ],
)
def test_a_wrong_form_is_explained(form, kind, message):
    with pytest.raises(kind, match=message):
        fem.solve_form(LINE, form, bcs=HELD)


def test_a_uniform_prestress_moves_nothing():
    V = fem.lagrange(shaken(unit_mesh("triangle", 4)))
    u = fem.solve_form(V, lambda u, du, x: (0.0, du + jnp.array([0.3, 0.7])), bcs=HELD, solver="direct")
    close(u, 0, 0, 1e-15)
