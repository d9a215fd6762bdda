"""A call with new numbers compiles nothing, and never sees the old ones."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import close, compilations, slow, unit_space

import jaxfem as fem

pytestmark = pytest.mark.every_jax

V = unit_space("line", 10, 2)
ENDS = {"left": fem.Dirichlet(0.0)}


def by_form(now):
    def form(u, du, x, k):
        return u**3 - (now["number"] * now["array"][0] * k * x) ** 3, du / k

    inflow = fem.Flux(lambda u, x, n: now["number"] * now["array"][0])
    return lambda k: fem.solve_form(V, form, coefficients={"k": k}, bcs={**ENDS, "right": inflow})[-1]


def by_steps(now):
    f = fem.InTime(lambda t: 2 * t * now["number"] * now["array"][0])
    return lambda k: fem.evolve(V, 0.0, k**0.5 * np.linspace(0, 1, 5), f=f, p=k)[-1, 0]


def by_fit(now, **options):
    def loss(k):
        def misfit(g):
            u = fem.solve(V, p=k, bcs={**ENDS, "right": fem.Neumann(g)})
            return jax.nn.relu((u[-1] - now["number"] * now["array"][0]) ** 2 + 1)

        return misfit

    return lambda k: fem.fit(loss(k), k, **options).params


def by_users_fit(now):
    return lambda k: (
        fem.fit(lambda g: (g - k * now["number"] * now["array"][0]) ** 2, k, optimizer=optax.sgd(k / 20)).params
    )


@pytest.mark.parametrize("make", [by_form, by_steps, by_fit, slow(by_users_fit)])
def test_new_arguments_and_changed_closures_reuse_the_compiled_code(make, caplog):
    now = {"number": 1.0, "array": np.ones(2)}
    call = make(now)
    close(call(2.0), 2, 1e-6)
    now["number"], now["array"][0] = 0.5, 3.0
    with jax.log_compiles():
        found = call(4.0)
    assert [record.message for record in caplog.records if "Compiling" in record.message] == []
    close(found, 6, 1e-6)


def test_a_fit_holds_its_model_once():
    program = str(jax.make_jaxpr(lambda start: fem.fit(lambda x: jnp.arctan2(x, 2.0) ** 2, start))(1.0))
    assert program.count("atan2") == 1


def with_relu(k):
    return fem.solve_form(V, lambda u, du, x: (jax.nn.relu(u - 9) - 2 * k, du), bcs=ENDS, solver="auto")[-1]


def in_a_batch(k):
    return fem.batch(lambda a: fem.solve(V, f=2 * a * k, bcs=ENDS)[-1], np.arange(4.0))[1]


def of_uncertainty(k):
    return fem.uncertainty(lambda a: ((a - 1) / k) ** 2 / 2, 1.0).std


def of_least_squares(k):
    return fem.least_squares(lambda f: fem.solve(V, f=2 * f, bcs=ENDS)[-1], 1.0, k, 0.1).params


@pytest.mark.parametrize("call", [with_relu, in_a_batch, of_uncertainty, of_least_squares])
def test_a_second_call_compiles_nothing(call):
    close(call(2.0), 2)
    with compilations() as seen:
        close(call(3.0), 3)
    assert seen == []
