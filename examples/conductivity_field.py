"""What is a plate's conductivity at every point, given 60 thermometers, and where is it still uncertain?"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)

random, noise = np.random.default_rng(0), 0.002
places, bcs = random.uniform(0.04, 0.96, (60, 2)), {"boundary": fem.Dirichlet(0.0)}
V = fem.lagrange(fem.rectangle((0, 0), (1, 1), (40, 40)))
sensors, (x, y) = fem.probe(V, places), V.points.T


def model(log_p):
    return sensors(fem.solve(V, p=fem.Nodal(jnp.exp(log_p)), f=10.0, bcs=bcs, solver="direct"))


truth = 1.5 * np.exp(-25 * ((x - 0.3) ** 2 + (y - 0.7) ** 2)) - np.exp(-25 * ((x - 0.7) ** 2 + (y - 0.25) ** 2))
measured = model(truth) + random.normal(0, noise, len(places))

found = fem.least_squares(model, np.zeros(V.n_dofs), measured, noise, prior=fem.matern(V, length=0.5, std=0.6))
print(found)

figure, axes = plt.subplots(2, 3, figsize=(12, 6.6), layout="constrained")
fields = {"true log p": truth, "found": found.params, "deviation": found.std}
fields |= {f"sample {k + 1}": values for k, values in enumerate(found.sample(jax.random.key(0), 3))}
for ax, (title, values) in zip(axes.flat, fields.items()):
    scale = {} if title == "deviation" else {"cmap": "RdBu_r", "vmin": -1.6, "vmax": 1.6}
    fem.plot(V, values, ax, **scale).set_title(title)
axes[0, 2].plot(*places.T, "w.")
figure.savefig("conductivity_field.png", dpi=70)
