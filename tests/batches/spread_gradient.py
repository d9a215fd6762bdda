"""Gradients through a batch, on three devices. The peak of -(p u')' = 8 on the unit interval is 1 / p."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 3)
V, ps, last = fem.lagrange(fem.interval(0, 1, 4), 2), np.linspace(1, 2, 11), jax.devices()[-1]
close = functools.partial(np.testing.assert_allclose, rtol=1e-10)


def peaks(scale, ps):
    def peak(p):
        return fem.solve(V, p=scale * p, f=8.0, bcs={"boundary": fem.Dirichlet(0.0)}, solver="direct").max()

    return fem.batch(peak, ps, chunk=6, devices=jax.devices()).sum()


def closed_form(scale, ps, devices=None):
    return fem.batch(lambda p: 1 / (scale * p), ps, devices=devices).sum()


compiled = jax.jit(jax.grad(peaks, (0, 1))).lower(2.0, ps).compile()
assert len(compiled.input_shardings[0][0].device_set) == 3
by_scale, by_p = map(np.asarray, compiled(2.0, ps))
close([by_scale, *by_p], [-(1 / ps).sum() / 4, *(-0.5 / ps**2)])

# Unless asked, nothing is spread, so arguments may be committed to one device.
gradient = jax.grad(closed_form)
for committed in jax.device_put(ps, last), jnp.from_dlpack(ps.copy()):
    close(jax.jit(gradient)(2.0, committed), by_scale)
    close(jax.lax.scan(lambda ps, scale: (ps, gradient(scale, ps)), committed, np.full(2, 2.0))[1], by_scale)
exported = jax.export.export(jax.jit(gradient))(2.0, ps)
assert exported.nr_devices == 1
close(exported.call(2.0, ps), by_scale)
fitted = fem.fit(lambda scale: (closed_form(scale, ps) + 2 * by_scale) ** 2, jax.device_put(1.5, last))
close(fitted.params, 2, rtol=1e-6)

# Some of the devices, outside jit, and within another batch.
for devices in jax.devices()[1:], [last]:
    close(closed_form(2.0, ps, devices), -2 * by_scale)
    close(gradient(2.0, jax.device_put(ps, last), devices), by_scale)
close(fem.batch(lambda scale: gradient(scale, ps, jax.devices()), np.full(4, 2.0)), by_scale)
close(jax.hessian(closed_form)(2.0, ps, jax.devices()), -by_scale)


# A step of descent leaves the parameter on every device, and the members close over it. relu has a rule of its own.
def misfit(scale):
    return fem.batch(lambda p: (jax.nn.relu(scale * p) - p) ** 2, ps, devices=jax.devices()).sum() / (ps @ ps)


for slope in jax.grad(misfit), jax.jit(jax.grad(misfit)):
    scale = jnp.array(2.0)
    for _ in range(2):
        scale -= slope(scale) / 4
    close(scale, 1.25)
