"""Where should nine thermometers stand, to say the most about a plate's hidden heat sources?"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)

V = fem.lagrange(fem.rectangle((0, 0), (1, 1), (12, 12), "quadrilateral"), degree=2)
bcs, prior = {"left": fem.Dirichlet(0.0), "bottom": fem.Dirichlet(0.0)}, fem.matern(V, length=0.7, std=1.0)


@jax.jit
def deviation(places):
    def model(f):
        return fem.probe(V, places)(fem.solve(V, f=fem.Nodal(f), bcs=bcs, solver="direct"))

    return fem.expected_posterior(model, np.zeros(V.n_dofs), 0.002, prior=prior).std


start = np.random.default_rng(0).uniform(0.3, 0.7, (9, 2))
best = fem.fit(lambda places: (deviation(places) ** 2).mean(), start, bounds=(0.01, 0.99), tol=1e-4)
print(f"The mean variance of f falls from {best.history[0]:.3f} to {best.loss:.3f}, where the prior's is 1.")

figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
for ax, (title, places) in zip(axes, {"at first": start, "moved downhill": np.asarray(best.params)}.items()):
    fem.plot(V, deviation(places), ax, label="deviation of f", vmin=0.2, vmax=1).set_title(title)
    ax.plot(*places.T, "wo")
figure.savefig("sensor_places.png", dpi=80)
