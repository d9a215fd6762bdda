"""Which way does water take through rough rock, and when does a contaminant that it carries come out?"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage

import jaxfem as fem

jax.config.update("jax_enable_x64", True)

mesh = fem.rectangle((0, 0), (2, 1), (96, 48), "quadrilateral")
roughness = ndimage.gaussian_filter(np.random.default_rng(3).normal(size=(48, 96)), (2, 4)).ravel()
permeability = fem.PerCell(10 ** (roughness / roughness.std()))
spaces = {"v": fem.raviart_thomas(mesh), "p": fem.discontinuous(mesh)}


def darcy(u, du, x, k):
    return {"v": u["v"] / k, "p": jnp.trace(du["v"])}, {"v": -u["p"] * jnp.eye(2)}


# The pressure is 1 on the left and 0 on the right. Nothing passes the top or the bottom.
bcs = {"left": fem.Neumann(fem.WithNormal(lambda x, n: -n)), "top": fem.Dirichlet(0.0), "bottom": fem.Dirichlet(0.0)}
velocity = fem.solve_form(spaces, darcy, coefficients={"k": permeability}, bcs={"v": bcs})["v"]
discharge = fem.flux(spaces["v"], velocity, "right")

# Water comes in at a concentration of 1. Time counts fillings of the rock.
C, times, carrier = spaces["p"], np.linspace(0, 2, 101), {"v": fem.Nodal(velocity * 2 / discharge, spaces["v"])}
terms = {"p": 0.0, "velocity": carrier["v"], "bcs": {"left": fem.Dirichlet(1.0)}}
history = fem.evolve(C, 0.0, times, **terms, method="backward_euler")
leaving = jax.vmap(lambda c: fem.integrate(C, c, lambda c, dc, x, v: c * v[0] / 2, "right", coefficients=carrier))(
    history
)
lost = 2 * (1 - leaving[1:]) @ np.diff(times) - fem.integrate(C, history[-1])
print(f"the discharge is {discharge:.4f}; of the contaminant that came in, {abs(lost):.0e} is not accounted for")

figure, axes = plt.subplots(2, 2, figsize=(10, 5.2), layout="constrained")
fem.plot(mesh, fem.PerCell(np.log10(permeability.values)), axes[0, 0], label="log10 permeability", cmap="copper")
fem.plot(spaces["v"], velocity, axes[0, 1], label="speed")
fem.plot(C, history[20], axes[1, 0], label="concentration at t = 0.4", cmap="magma")
axes[1, 1].plot(times, leaving)
axes[1, 1].set(xlabel="fillings of the rock", ylabel="concentration at the outlet")
figure.savefig("rough_rock.png", dpi=80)
