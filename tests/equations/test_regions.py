import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, slope, unit_mesh

import jaxfem as fem

HALVES = {"near": lambda x: x < 0.5, "far": lambda x: x > 0.5}
WALL = fem.lagrange(fem.mark(unit_mesh("line", 16), regions=HALVES), 4)
ENDS = {"left": fem.Dirichlet(-1.0), "right": fem.Dirichlet(4.0)}


def laws(k):
    """The second is NaN in the first region, where u is negative. With k = 1.5 the flux is 14 / 3."""
    return {"near": lambda u, du, x, c: (0.0, c * du), "far": lambda u, du, x: (0.0 * u, k * jnp.sqrt(u) * du / 3)}


def test_each_region_has_its_own_law_and_coefficients():
    terms = {"form": laws(1.5), "coefficients": {"c": {"near": 7 / 6}}, "bcs": ENDS}
    u, x = fem.solve_form(WALL, u0=lambda x: 5 * x - 1, **terms), WALL.points
    close(u, np.where(x < 0.5, 4 * x - 1, np.abs(14 * x - 6) ** (2 / 3)), 0, 1e-5)
    close([fem.flux(WALL, u, name, **terms) for name in ("left", "right")], [-14 / 3, 14 / 3], 1e-7)


def test_with_several_fields_a_region_may_leave_one_out_of_s():
    V, zero = dict.fromkeys("ab", WALL), {"left": fem.Dirichlet(0.0)}
    forms = {"near": lambda u, du, x, c: ({"b": -c}, du), "far": lambda u, du, x: ({"a": -2.0}, du)}
    terms = {"form": forms, "coefficients": {"c": {"near": 8.0}}, "bcs": {"a": zero, "b": zero}}
    u = fem.solve_form(V, **terms)
    close([u["a"][-1], u["b"][-1], *fem.flux(V, u, "left", **terms).values()], [0.75, 1, -1, -4])


@pytest.mark.slow
def test_a_law_that_is_not_finite_elsewhere_spoils_no_gradient():
    @jax.jit
    @jax.value_and_grad
    def total(k):
        return fem.solve_form(WALL, laws(k), coefficients={"c": k}, bcs=ENDS, u0=lambda x: 5 * x - 1, f=1.0).sum()

    close(total(1.5)[1], slope(lambda k: total(k)[0], 1.5, 1e-4), 1e-6)


def test_a_flux_gets_an_emissivity_for_each_part():
    V = fem.lagrange(unit_mesh("triangle", 3))
    terms = {
        "form": lambda u, du, x, n: (0.0, n * du),
        "coefficients": {
            "n": 1.0,
            "e": {"left": 3.0, "right": 0.2, "top": 0.0, "bottom": 0.0},
            "far": lambda x: 2 / 3 + 61 / 3 * x[0],
        },
        "bcs": {"boundary": fem.Flux(lambda u, x, n, e, far: e * (far - u**4))},
    }
    u = fem.solve_form(V, u0=1.0, **terms)
    close(u, 1 + V.points[:, 0])
    close(fem.flux(V, u, "right", **terms), 1)


def test_a_flux_keeps_a_default_of_its_own():
    bcs = {"left": fem.Dirichlet(0.0), "right": fem.Flux(lambda u, x, n, k=6.0: k)}
    with pytest.warns(UserWarning, match="keeps its default for 'k'"):
        close(fem.solve_form(WALL, lambda u, du, x, k: (0.0, k * du), coefficients={"k": 2.0}, bcs=bcs)[-1], 3)


@pytest.mark.parametrize(
    ("form", "coefficients", "message"),
    [
        ({"near": laws(1)["near"]}, {"c": 1.0}, "the form has no value in region 'far'"),
        (laws(1), {"c": {"far": 1.0}}, "'c' has no value in region 'near'"),
        (laws(1), {"c": 1.0, "d": 1.0}, "'d' in no region"),
        (laws(1), {}, "the form in 'near' is called with"),
        (laws(1) | {"far": 1.0}, {"c": 1.0}, "the form in 'far' must be a function"),
    ],
)
def test_bad_input_is_refused(form, coefficients, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fem.solve_form(WALL, form, coefficients=coefficients, bcs=ENDS)
