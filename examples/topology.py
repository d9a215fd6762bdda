"""Where should 40% of a cantilever's material go to make it stiffest?"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.signal import convolve2d

import jaxfem as fem

jax.config.update("jax_enable_x64", True)

nx, ny, share = 72, 36, 0.4
mesh = fem.rectangle((0, 0), (2, 1), (nx, ny), "quadrilateral")
V, tip = fem.lagrange(mesh, components=2), np.array([2.0, 0.5])
blur = np.maximum(2.2 - np.hypot(*(np.indices((5, 5)) - 2)), 0)


def smoothed(design):
    """Without this filter, the optimum is a checkerboard."""
    return convolve2d(design, blur, mode="same") / convolve2d(jnp.ones_like(design), blur, mode="same")


def compliance(design):
    # Cubing the density makes grey material poor value.
    material = {"E": fem.PerCell(1e-4 + smoothed(design).ravel() ** 3), "nu": 0.3}
    load, bcs = fem.PointSources(tip, [0.0, -1.0]), {"left": fem.Dirichlet(0.0)}
    u = fem.solve_form(V, fem.plane_stress, coefficients=material, f=load, bcs=bcs, solver="direct")
    return -fem.evaluate(V, u, tip)[1]


@jax.jit
def improve(design):
    """One step of the optimality criteria method, with the price of material found by bisection."""
    value, gradient = jax.value_and_grad(compliance)(design)

    def at(log_price):
        wanted = design * jnp.sqrt(jnp.maximum(-gradient, 0) / jnp.exp(log_price))
        return jnp.clip(wanted, jnp.maximum(design - 0.2, 1e-3), jnp.minimum(design + 0.2, 1))

    def bisect(k, log_price):
        return log_price + 0.5**k * jnp.where(at(log_price).mean() > share, 20, -20)

    return at(jax.lax.fori_loop(0, 40, bisect, 0.0)), value


design, history = jnp.full((ny, nx), share), []
for _ in range(50):
    design, value = improve(design)
    history.append(value)
print(f"compliance from {history[0]:.1f} to {history[-1]:.1f}, with {design.mean():.0%} of the material")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.4), layout="constrained", width_ratios=(2, 1))
fem.plot(mesh, fem.PerCell(smoothed(design).ravel()), left, cmap="gray_r", label="density")
right.plot(history)
right.set(xlabel="step", ylabel="compliance")
figure.savefig("topology.png", dpi=80)
