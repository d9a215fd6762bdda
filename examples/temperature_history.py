"""What is a wall's conductivity, given three thermometers' records after one face is heated?"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)

places, noise = np.array([0.25, 0.5, 1.0]), 0.003


def truth(x):
    return 1 / (1 + 3 * x - 1.5 * x**2)


def records(V, p, times):
    heater = fem.Dirichlet(fem.InTime(lambda t: 1 - jnp.exp(-20 * t)))
    return jax.vmap(fem.probe(V, places))(fem.evolve(V, 0.0, times, p=p, bcs={"left": heater}))


times = np.linspace(0, 1, 101)
measured = records(fem.lagrange(fem.interval(0, 1, 200), degree=3), truth, np.linspace(0, 1, 1001))[::10]
measured += np.random.default_rng(0).normal(0, noise, measured.shape)

mesh = fem.interval(0, 1, 20)
V, x = fem.lagrange(mesh, degree=2), np.linspace(0, 1, 100)


def conductivity(coefficients):
    return lambda x: jnp.exp(jnp.polyval(coefficients, 2 * x - 1))


found = fem.least_squares(lambda c: records(V, conductivity(c), times), np.zeros(3), measured, noise)
print(found, f"the largest error in p is {np.abs(conductivity(found.params)(x) - truth(x)).max():.3f}", sep="\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.plot(times, measured, "k.", markersize=2)
left.plot(times, found.predicted, label=[f"x = {place}" for place in places])
left.set(xlabel="t", ylabel="u")
right.plot(x, conductivity(found.params)(x), label="fit")
right.plot(x, truth(x), "k:", label="true")
right.set(xlabel="x", ylabel="p")
left.legend()
right.legend()
figure.savefig("temperature_history.png", dpi=80)
