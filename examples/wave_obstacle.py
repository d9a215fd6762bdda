"""What does a round pillar do to a pulse of sound that runs down a channel?"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)

angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
pillar = np.column_stack([1.5 + 0.25 * np.cos(angles), 1 + 0.25 * np.sin(angles)])
V = fem.lagrange(fem.polygon([(0, 0), (3, 0), (3, 2), (0, 2)], [pillar], size=0.05), degree=2)


def pulse(x):
    return jnp.exp(-(((x[0] - 0.5) / 0.1) ** 2))


# d²u/dt² = Δu between hard walls. This first velocity sends the whole pulse to the right.
# All 400 steps have one matrix, so its sparse factors are made once.
shown = [0.5, 1.0, 1.5, 2.0]
start = {"inertia": 1.0, "v0": lambda x: -jax.grad(pulse)(x)[0]}
snapshots = fem.evolve(V, pulse, np.linspace(0, 2, 401), **start, at=shown, solver="direct")
print(
    "at t = 2 the front is",
    fem.evaluate(V, snapshots[-1], [[2.5, 0.1], [2.5, 1.0]]).round(2),
    "at the wall and behind the pillar",
)

figure, axes = plt.subplots(2, 2, figsize=(9.6, 6.2), layout="constrained")
for ax, t, u in zip(axes.flat, shown, snapshots):
    fem.plot(V, u, ax, cmap="coolwarm", vmin=-1, vmax=1, colorbar=False)
    ax.set_title(f"t = {t}")
    ax.label_outer()
figure.colorbar(ax.collections[0], ax=axes, label="pressure u", aspect=40)
figure.savefig("wave_obstacle.png", dpi=80)
