"""Which heat flux g(x) enters the top of a slab, given a row of thermometers inside it?"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)

V, noise = fem.lagrange(fem.rectangle((0, 0), (2, 0.5), (60, 15))), 0.002
places = np.column_stack([np.linspace(0.05, 1.5, 15), np.full(15, 0.38)])
sensors, x = fem.probe(V, places), V.points[V.boundary_dofs("top"), 0]


def temperature(g):
    bcs = {"bottom": fem.Dirichlet(0.0), "top": fem.Neumann(fem.Nodal(g, V, over="top"))}
    return fem.solve(V, bcs=bcs, solver="direct")


truth = 3 * np.exp(-30 * (x - 0.5) ** 2) + 1.5 * np.exp(-10 * (x - 1.3) ** 2)
measured = sensors(temperature(truth)) + np.random.default_rng(0).normal(0, noise, len(places))

prior = fem.matern(V, length=0.6, std=1.0, mean=1.0, over="top")
found = fem.least_squares(lambda g: sensors(temperature(g)), np.ones(len(x)), measured, noise, prior=prior)
print(found)

figure, (upper, lower) = plt.subplots(2, figsize=(8, 5.5), layout="constrained", sharex=True)
x, g, std, truth = np.array([x, found.params, found.std, truth])[:, np.argsort(x)]
upper.fill_between(x, g - 2 * std, g + 2 * std, alpha=0.25, label="two deviations")
upper.plot(x, g, label="found")
upper.plot(x, truth, "k:", label="true")
upper.set_ylabel("g")
upper.legend()
fem.plot(V, temperature(found.params), lower, label="u").plot(*places.T, "w.")
figure.savefig("boundary_flux.png", dpi=80)
