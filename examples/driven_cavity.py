"""How does a fluid turn in a square box whose lid slides, at a Reynolds number of 100?"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)

axis = (1 - np.cos(np.linspace(0, np.pi, 33))) / 2
mesh = fem.grid(axis, axis)
spaces = {"v": fem.lagrange(mesh, 2, components=2), "p": fem.lagrange(mesh, 1)}


def navier_stokes(u, du, x, viscosity):
    return {"v": du["v"] @ u["v"], "p": jnp.trace(du["v"])}, {"v": viscosity * du["v"] - u["p"] * jnp.eye(2)}


# The walls come after the lid, so the corners stand still and nothing leaks there.
walls = {"top": fem.Dirichlet([1.0, 0.0])} | dict.fromkeys(("left", "right", "bottom"), fem.Dirichlet(0.0))
u = fem.solve_form(spaces, navier_stokes, coefficients={"viscosity": 0.01}, bcs={"v": walls}, mean={"p": 0.0})

x, y = np.meshgrid(*[np.linspace(0, 1, 101)] * 2)
v = np.asarray(fem.evaluate(spaces["v"], u["v"], np.stack([x, y], axis=-1)))
print(f"on the centre line, the strongest backflow is {v[:, 50, 0].min():.4f}, at y = {y[v[:, 50, 0].argmin(), 0]:.2f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 4), layout="constrained")
fem.plot(spaces["p"], u["p"], left, label="pressure", cmap="RdBu_r", vmin=-0.2, vmax=0.2)
left.streamplot(x, y, v[..., 0], v[..., 1], color="k", linewidth=0.6, arrowsize=0.7)
right.plot(v[:, 50, 0], y[:, 0])
right.set(xlabel="velocity along x, at x = 0.5", ylabel="y")
right.grid()
figure.savefig("driven_cavity.png", dpi=80)
