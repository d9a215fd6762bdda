"""Gradients and fits through a batch, in one of two processes: spread_fit.py PORT RANK.

The peak of -(p u')' = 8 on the unit interval is 1 / p. Seven experiments have p = a + b t.
"""

import functools
import sys

import jax
import numpy as np

import jaxfem as fem

address, rank = f"127.0.0.1:{sys.argv[1]}", int(sys.argv[2])
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address, initialization_timeout=120)
V, ts, start = fem.lagrange(fem.interval(0, 1, 2), 2), np.arange(7.0), {"a": 1.0, "b": 1.0}
data, seen = 1 / (2 + ts / 2) + 0.01 * np.cos(5 * ts), set()
close = functools.partial(np.testing.assert_allclose, rtol=1e-9)


def by_solving(p):
    return fem.solve(V, p=p, f=8.0, bcs={"boundary": fem.Dirichlet(0.0)}, solver="direct").max()


def model(k, peak=by_solving):
    def experiment(t):
        jax.debug.callback(lambda t: seen.add(int(t)), t)
        return peak(k["a"] + k["b"] * t)

    return fem.batch(experiment, ts, devices=jax.devices())


def loss(k, *options):
    return ((model(k, *options) - data) ** 2).sum()


def closed_form(p):
    return 1 / p


slopes = -2 * (1 / (1 + ts) - data) / (1 + ts) ** 2
for slope in jax.grad(lambda k: loss(k, closed_form)), jax.jit(jax.grad(loss)):
    gradient = slope(start)
    close([gradient["a"], gradient["b"]], [slopes.sum(), slopes @ ts])
# A step leaves the parameters on both processes' devices, and the model takes them from there.
close(jax.grad(loss)({name: start[name] + 0 * gradient[name] for name in start}, closed_form)["b"], slopes @ ts)
fitted = fem.fit(lambda k: loss(k, closed_form), start)
found = fem.least_squares(model, start, data, 0.01)
assert fitted.converged and found.converged and "converged" in repr(fitted) + repr(found)
jax.effects_barrier()
assert seen == [{0, 1, 2, 3}, {4, 5, 6}][rank], seen

# What comes back is the process's own, and goes on in work that the other does not share.
if rank == 0:
    alone = fem.least_squares(lambda k: 1 / (k["a"] + k["b"] * ts), start, data, 0.01)
    for name in start:
        close([found.params[name], found.std[name]], [alone.params[name], alone.std[name]])
        close(fitted.params[name], alone.params[name], rtol=1e-6)
    close(by_solving(fitted.params["a"]), 1 / alone.params["a"], rtol=1e-6)
    close(jax.jit(lambda a, b: a / b)(fitted.params["a"], jax.device_put(1.0, jax.local_devices()[0])), 2, rtol=0.1)
