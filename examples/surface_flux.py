"""What are a slab's surface flux g(t) and conductivity k(T), given the best three of 20 thermocouples?"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)

V, times, noise = fem.lagrange(fem.interval(0, 1, 20), degree=2), np.linspace(0, 1, 61), 0.003
depths, knots = np.linspace(0.05, 1, 20), {"g": np.linspace(0, 1, 31), "log_k": np.linspace(0, 1.5, 11)}
prior = {"g": fem.matern(knots["g"], 0.5, 1.5, mean=1.0), "log_k": fem.matern(knots["log_k"], 3.0, 0.5)}
start = {name: own.mean for name, own in prior.items()}


def records(unknown, places=depths):
    """A row for each thermocouple."""

    def conduction(T, dT, x):
        return 0.0, jnp.exp(jnp.interp(T, knots["log_k"], unknown["log_k"])) * dT

    heated = {"left": fem.Neumann(fem.InTime(lambda t: jnp.interp(t, knots["g"], unknown["g"])))}
    return jax.vmap(fem.probe(V, places), out_axes=1)(fem.evolve(V, 0.0, times, form=conduction, bcs=heated))


places = depths[fem.choose_sensors(records, start, noise, 3, prior=prior)]
truth = {"g": 3 * np.exp(-20 * (knots["g"] - 0.4) ** 2), "log_k": np.log(0.7 + 0.6 * knots["log_k"])}
measured = records(truth, places) + np.random.default_rng(0).normal(0, noise, (3, len(times)))
found = fem.least_squares(lambda unknown: records(unknown, places), start, measured, noise, prior=prior, tol=1e-6)
print(f"The thermocouples go at the depths {places.round(2)}.", found, sep="\n")

figure, (first, *others) = plt.subplots(1, 3, figsize=(13, 3.6), layout="constrained")
first.plot(times, measured.T, "k.", markersize=2)
first.plot(times, found.predicted.T, label=[f"x = {place:.2f}" for place in places])
first.set(xlabel="t", ylabel="T")
first.legend()
for ax, name, shown, labels in zip(others, knots, (np.asarray, np.exp), (("t", "g"), ("T", "k"))):
    best, reach = found.params[name], 2 * found.std[name]
    ax.fill_between(knots[name], shown(best - reach), shown(best + reach), alpha=0.25, label="two deviations")
    ax.plot(knots[name], shown(best), label="found")
    ax.plot(knots[name], shown(truth[name]), "k:", label="true")
    ax.set(xlabel=labels[0], ylabel=labels[1])
ax.legend()
figure.savefig("surface_flux.png", dpi=80)
