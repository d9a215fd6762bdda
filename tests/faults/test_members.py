"""A batch in which one member fails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import DIRECT, HELD, close, slow, unit_space

import jaxfem as fem

pytestmark = pytest.mark.every_jax

LINE = unit_space("line", 10, 2)
# Each takes what the members share, and a number that makes it fail if it is negative.
MEMBERS = {
    "solve": lambda s, k: fem.solve(LINE, p=s + jnp.sqrt(k), f=s**3, bcs={"boundary": fem.Dirichlet(s)}).sum(),
    "moved": lambda s, k: fem.solve(fem.move(LINE, k * LINE.mesh.points), p=s, f=s**3, bcs=HELD).sum(),
    "probe": lambda s, k: fem.evaluate(LINE, s**2 * LINE.points, k / 2 + 0.01 * s),
    "form": lambda s, k: fem.solve_form(
        LINE, lambda u, du, x: (k * jnp.exp(u), s * du), f=9.0, bcs=HELD, **DIRECT
    ).sum(),
    "evolve": lambda s, k: fem.evolve(LINE, s, [0, 0.1, 0.2], p=s + jnp.sqrt(k), bcs=HELD, **DIRECT).sum(),
    "flux": lambda s, k: fem.flux(LINE, jnp.sqrt(k) * LINE.points, "left", p=s**2, check=False),
    "estimate": lambda s, k: (
        fem.least_squares(lambda a: jnp.exp(a * s) * jnp.ones(2), 0.0, jnp.sqrt(k) + s + jnp.arange(2.0)).params
    ),
    "modes": lambda s, k: fem.eigenmodes(LINE, 2, p=s, weight=k, bcs=HELD)[0].sum(),
}


@pytest.mark.parametrize(
    "name", ["solve", "probe", *map(slow, ["moved", "form", "evolve", "modes", "flux", "estimate"])]
)
def test_i8_a_failed_member_spoils_a_shared_gradient_only_if_it_is_used(name):
    def members(s):
        return jax.vmap(MEMBERS[name], (None, 0))(s, jnp.array([1.0, -9, 0.5]))

    @jax.jit
    def both_ways(s):
        values, back = jax.vjp(members, s)
        return values, jax.vmap(back)(np.array([[1.0, 0, 2], [1, 1, 2]]))[0], jax.jvp(members, (s,), (1.0,))[1]

    values, (unused, used), forward = both_ways(1.5)
    assert np.isnan([values[1], forward[1], used]).all() and forward[0] != 0
    close(unused, forward[0] + 2 * forward[2])


@pytest.mark.slow
def test_the_second_derivative_of_a_batch_is_spared_too():
    def loss(s):
        return jnp.nansum(fem.batch(lambda k: fem.solve(LINE, p=s * k, f=8.0, bcs=HELD)[10], jnp.array([1.0, 0, 2])))

    close(jax.jit(jax.hessian(loss))(2.0), 1.5 * 2 / 2**3)
