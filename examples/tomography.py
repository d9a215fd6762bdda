"""What lies in a tank of water, given the voltages that currents through 16 electrodes on its wall make?"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)

# A square grid, stretched to a disc. Every other stretch of its rim is an electrode.
square = fem.rectangle((-1, -1), (1, 1), (24, 24), "quadrilateral")
disc = fem.Mesh(square.points * np.sqrt(1 - square.points[:, ::-1] ** 2 / 2.2), square.cells)
rim = disc.boundaries["boundary"]
rim = rim[np.argsort(np.arctan2(*disc.points[rim].mean(1).T))].reshape(16, 6, 2)
electrodes = {f"electrode {k}": edges[1:-1] for k, edges in enumerate(rim)}
V = fem.lagrange(fem.Mesh(disc.points, disc.cells, boundaries=electrodes))
patterns = np.eye(16)[:8] - np.eye(16)[8:]


def model(log_p):
    def voltages(currents):
        bcs = {name: fem.Electrode(current, impedance=0.01) for name, current in zip(electrodes, currents)}
        u = fem.solve(V, p=fem.Nodal(jnp.exp(log_p)), bcs=bcs, mean=0.0, solver="direct")
        return jnp.diff(jnp.stack(list(fem.potentials(V, u, bcs).values())))

    return jax.vmap(voltages)(patterns)


x, y = V.points.T
truth = 1.5 * (np.hypot(x - 0.4, y - 0.3) < 0.3) - 1.5 * (np.hypot(x + 0.35, y + 0.35) < 0.3)
measured = jax.jit(model)(truth) + np.random.default_rng(0).normal(0, 0.001, (8, 15))

found = fem.least_squares(model, np.zeros(V.n_dofs), measured, 0.001, prior=fem.matern(V, 0.6, 0.7), tol=1e-3)
print(found)

figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
for ax, (title, values) in zip(axes, {"true log p": truth, "found": found.params, "deviation": found.std}.items()):
    fem.plot(V, values, ax, **({} if title == "deviation" else {"cmap": "RdBu_r", "vmin": -2, "vmax": 2}))
    ax.plot(*disc.points[np.concatenate(list(electrodes.values()))].T, "k", linewidth=3)
    ax.set_title(title)
figure.savefig("tomography.png", dpi=70)
