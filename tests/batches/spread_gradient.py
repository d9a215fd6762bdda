"""Gradients through a batch, on three devices. The peak of -(p u')' = 8 on the unit interval is 1 / p."""

import jax
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)
V, ps, last = fem.lagrange(fem.interval(0, 1, 4), 2), np.linspace(1, 2, 11), jax.devices()[-1]


def peaks(scale, ps):
    def peak(p):
        return fem.solve(V, p=scale * p, f=8.0, bcs={"boundary": fem.Dirichlet(0.0)}, solver="direct").max()

    return fem.batch(peak, ps, chunk=6).sum()


def closed_form(scale, ps):
    return fem.batch(lambda p: 1 / (scale * p), ps).sum()


compiled = jax.jit(jax.grad(peaks, (0, 1))).lower(2.0, ps).compile()
assert len(compiled.input_shardings[0][0].device_set) == 3
by_scale, by_p = compiled(2.0, ps)
np.testing.assert_allclose([by_scale, *by_p], [-(1 / ps).sum() / 4, *(-0.5 / ps**2)], 1e-10)

# What cannot be spread still runs.
gradient, committed = jax.grad(closed_form), jax.device_put(ps, last)
with jax.default_device(last):
    on_one = jax.jit(gradient)(2.0, committed)
others = gradient(2.0, committed), fem.batch(lambda scale: gradient(scale, ps), np.full(4, 2.0))[0]
values = jax.jit(closed_form)(2.0, committed), jax.export.export(jax.jit(closed_form))(2.0, ps).call(2.0, ps)
np.testing.assert_allclose([on_one, *others, *(-np.array(values) / 2)], by_scale, 1e-10)
