import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erf
from support import close, slow, unit_mesh, unit_space

import jaxfem as fem

ICE = unit_space("line", 200)
HEATED = {"left": fem.Dirichlet(1.0)}
STEFAN = 0.6200626333


def enthalpy(u, du, x, latent, width):
    return u + latent * jnp.clip(u / width, 0, 1)


def stored(V, history, storage, **coefficients):
    return np.array([fem.integrate(V, u, storage, coefficients=coefficients) for u in history])


def test_stefans_front_moves_as_the_root_of_time():
    terms = {"storage": enthalpy, "coefficients": {"latent": 1.0, "width": 1e-3}, "bcs": HEATED}
    history = fem.evolve(ICE, 0.0, np.linspace(0, 0.25, 101), **terms)
    for u, t in ((history[36], 0.09), (history[100], 0.25)):
        melted = fem.integrate(ICE, u, lambda u, du, x: jnp.clip(u / 1e-3, 0, 1))
        close(melted, 2 * STEFAN * t**0.5, 2e-3)
        close(u, np.maximum(1 - erf(ICE.points / (2 * t**0.5)) / erf(STEFAN), 0), 0, 4e-3)


@pytest.mark.parametrize(
    ("V", "method"),
    [(ICE, None), slow(unit_space("triangle", 6), "backward_euler"), slow(unit_space("line", 10, 2), "midpoint")],
    ids=str,
)
def test_what_is_stored_is_conserved_at_any_step_and_width(V, method):
    times = np.array([0, 1e-4, 0.02, 0.3, 0.31, 5.0])
    for start, width in ((0.0, 1e-2), (0.0, 1e-6), (-0.3, 1e-4), (-0.3, 1e-7)):
        coefficients = {"latent": 3.0, "width": width}
        terms = {"storage": enthalpy, "coefficients": coefficients, "f": 0.5, "bcs": {"left": fem.Neumann(2.0)}}
        totals = stored(V, fem.evolve(V, start, times, **terms, method=method), enthalpy, **coefficients)
        close(totals - start, 2.5 * times, 1e-10, 1e-10)


@pytest.mark.slow
def test_a_capacity_that_rises_has_second_order_and_a_gradient():
    V = unit_space("line", 2)

    def end(k, steps):
        """d/dt (u + k u³) = 1 from zero."""
        return fem.evolve(V, 0.0, np.linspace(0, 2, steps + 1), storage=lambda u, du, x: u + k * u**3, f=1.0)[-1, 0]

    close(jax.value_and_grad(end)(1.0, 3), [1, -1 / 4])

    def cooled(steps):
        """d/dt u² = -u from 1, but for the storage's own change in time."""
        growing = {"c": fem.InTime(lambda t: 1 + t)}
        times = np.linspace(0, 1, steps + 1)
        return fem.evolve(V, 1.0, times, storage=lambda u, du, x, c: c * u**2, coefficients=growing, q=1.0)[-1, 0]

    close((cooled(10) - (exact := 2**0.5 - 1)) / (cooled(20) - exact), 4, 0.05)


@pytest.mark.slow
def test_water_soaks_into_dry_soil_and_all_of_it_is_accounted_for():
    """Van Genuchten's soil, as in Celia, Bouloutas and Zarba (1990), in centimetres and seconds."""

    def saturation(h):
        return (1 + (0.0335 * jnp.minimum(h, 0)) ** 2) ** -0.5

    def water(h, dh, z):
        return 0.102 + 0.266 * saturation(h)

    def darcy(h, dh, z):
        s = saturation(h)
        return 0.0, 0.00922 * s**0.5 * (1 - (1 - s**2) ** 0.5) ** 2 * (dh + 1)

    V, times = fem.lagrange(fem.interval(0, 100, 100)), np.linspace(0, 86400, 25)
    terms = {"form": darcy, "storage": water, "bcs": {"left": fem.Dirichlet(-1000.0), "right": fem.Dirichlet(-75.0)}}
    history = fem.evolve(V, -1000.0, times, **terms)
    gained = np.diff(stored(V, history, water))
    close(fem.flux(V, history, "boundary", times=times, **terms) * 3600, gained, 1e-9)
    # Philip's solution has the front about 57 cm down after a day.
    close(100 - V.points[np.argmax(history[-1] > -500)], 57, 0.04)


def test_a_storage_that_falls_is_refused():
    terms = {"storage": enthalpy, "bcs": HEATED}
    for start in (0.1, -0.1):
        with pytest.raises(ValueError, match="storage falls as u rises"):
            fem.evolve(ICE, start, np.linspace(0, 0.25, 101), coefficients={"latent": -0.51, "width": 0.5}, **terms)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"storage": enthalpy, "capacity": 1.0}, "takes the place of capacity"),
        ({"storage": 2.0}, "storage must be a function"),
        ({"storage": enthalpy}, "storage is called with"),
        ({"storage": lambda u, du, x: jnp.ones(2) * u}, "the result of storage must have the shape of u"),
        ({"storage": lambda u, du, x: 0.0}, "does not depend on u"),
        ({"storage": lambda u, du, x: u, "coefficients": {"k": 1.0}}, "coefficients are for a form"),
    ],
)
def test_bad_input_is_refused(terms, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fem.evolve(ICE, 0.0, [0.0, 1.0], **terms)


WALL = fem.mark(unit_mesh("line", 6), {"joint": lambda x: x == 0.5}, {"a": lambda x: x < 0.5, "b": lambda x: x > 0.5})
TIMES = np.array([0, 0.01, 0.05, 0.2])


def test_the_fluxes_of_a_history_balance_every_step():
    V = fem.lagrange(unit_mesh("line", 6), 2)
    bcs = {"left": fem.Dirichlet(fem.InTime(lambda t: 1 + t**2)), "right": fem.Neumann(fem.InTime(lambda t: 4 * t))}
    terms = {"capacity": 3.0, "f": 2.0, "bcs": bcs}
    history = fem.evolve(V, 0.0, TIMES, **terms)
    gained = np.diff(stored(V, history, lambda u, du, x: 3 * u)) / np.diff(TIMES)
    close(fem.flux(V, history, "left", times=TIMES, **terms), gained - 2 - 2 * (TIMES[1:] + TIMES[:-1]))
    with pytest.warns(UserWarning, match="does not solve"):
        fem.flux(V, history, "left", times=TIMES, **terms | {"capacity": 2.0})
    with pytest.raises(ValueError, match="history at all of them"):
        fem.flux(V, history[-1], "left", times=TIMES, **terms)
    with pytest.raises(TypeError, match="times="):
        fem.flux(V, history[-1], "left", **terms)


@pytest.mark.slow
def test_a_body_gains_what_crosses_its_joint_in_chosen_steps():
    V = fem.lagrange(WALL, jumps=["joint"], axisymmetric=True)
    laws = {"a": lambda u, du, x, c: c * jnp.exp(u), "b": lambda u, du, x: u}
    bcs = {"right": fem.Dirichlet(1.0), "joint": fem.Contact(fem.InTime(lambda t: 5 + t))}
    terms = {"storage": laws, "coefficients": {"c": {"a": 2.0}}, "bcs": bcs, "step_tol": 1e-2}
    history = fem.evolve(V, 0.0, TIMES, **terms)
    totals = [fem.integrate(V, u, lambda u, du, x: 2 * jnp.exp(u), "a") for u in history]
    close(
        fem.flux(V, history, "joint", side="a", times=TIMES, **terms), np.diff(np.array(totals)) / np.diff(TIMES), 1e-8
    )
