"""How near is the Gaussian posterior to the true one, which mcmc samples? It needs the `sampling` extra."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)

V, noise = fem.lagrange(fem.interval(0, 1, 32)), 0.01
places, prior = np.linspace(0.125, 1, 8), fem.matern(V, length=0.5, std=0.6)
sensors, bcs = fem.probe(V, places), {"left": fem.Dirichlet(0.0), "right": fem.Neumann(1.0)}


def model(log_p):
    return sensors(fem.solve(V, p=fem.Nodal(jnp.exp(log_p)), bcs=bcs))


# With a unit flux through the rod, u is the integral of 1/p.
truth = -np.log(1 + 0.6 * np.sin(2 * np.pi * V.points))
measured = places + 0.6 * np.sin(np.pi * places) ** 2 / np.pi + np.random.default_rng(0).normal(0, noise, len(places))
found = fem.least_squares(model, np.zeros(V.n_dofs), measured, noise, prior=prior)
chains = found.mcmc(jax.random.key(0), 2000)
draws = chains.samples
print(chains)
mean, std = np.mean(draws, 0), np.std(draws, 0)
print(f"The means differ by up to {np.max(abs(mean - found.params) / std):.2f} of a deviation.")
print(f"The Gaussian's deviations are {np.min(found.std / std):.2f} to {np.max(found.std / std):.2f} of the sampled.")

figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained", sharey=True)
posteriors = {"least_squares": found.sample(jax.random.key(1), 2000), "mcmc": draws}
for ax, (title, samples) in zip(axes, posteriors.items()):
    low, middle, high = np.percentile(samples, [2.5, 50, 97.5], axis=0)
    ax.fill_between(V.points, low, high, alpha=0.25, label="95%")
    ax.plot(V.points, middle, label="median")
    ax.plot(V.points, truth, "k:", label="true")
    ax.set(title=title, xlabel="x", ylabel="log p")
ax.legend()
figure.savefig("sampling.png", dpi=80)
