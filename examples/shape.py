"""Which cross-section of a given area resists twisting best? Saint-Venant's answer is the disc."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)

V = fem.lagrange(fem.rectangle((-1, -1), (1, 1), (12, 12)), degree=2)
rim, orders = V.points[V.boundary_dofs("boundary")], np.arange(2, 6)
angles = np.arctan2(rim[:, 1], rim[:, 0])[:, None]
waves = np.hstack([angles**0, np.cos(orders * angles), np.sin(orders * angles)])


def section(amplitudes):
    """The rim's distance from the middle is a sum of waves, and the inner points follow it."""
    moved = rim * (waves @ amplitudes / np.linalg.norm(rim, axis=1))[:, None]
    return fem.move(V, fem.deform(V, {"boundary": moved - rim}, solver="direct"))


def twist(W):
    u = fem.solve(W, f=2.0, bcs={"boundary": fem.Dirichlet(0.0)}, solver="direct")
    return u, 2 * fem.integrate(W, u)


def excess_area(amplitudes):
    return fem.integrate(section(amplitudes), jnp.ones(V.n_dofs)) - np.pi


start = np.array([0.95, 0.2, 0.0, -0.08, 0.0, 0.1, 0.1, 0.0, 0.03])
best = fem.fit(lambda amplitudes: -twist(section(amplitudes))[1], start, constraints=excess_area)
print(
    best, f"The stiffness rises from {-best.history[0]:.5f} to {-best.loss:.5f}. A disc has {np.pi / 2:.5f}.", sep="\n"
)

figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for ax, W, title in zip(axes, map(section, (start, best.params)), ("start", "optimum")):
    fem.plot(W, twist(W)[0], ax, label="stress function").set_title(title)
    ax.triplot(*W.mesh.points.T, W.mesh.cells, color="w", linewidth=0.3)
ax.plot(np.cos(circle := np.linspace(0, 2 * np.pi)), np.sin(circle), "r:")
figure.savefig("shape.png", dpi=80)
