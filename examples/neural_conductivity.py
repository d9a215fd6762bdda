"""Can a small network learn a conductivity k(u) from the temperatures in a heated rod?"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxfem as fem

jax.config.update("jax_enable_x64", True)

V, random, noise = fem.lagrange(fem.interval(0, 1, 24), degree=2), np.random.default_rng(0), 0.002
places, heatings = np.linspace(0.05, 1, 20), np.array([1.0, 2.0, 3.0])


def temperatures(k):
    def heated_by(f):
        return fem.solve_form(V, lambda u, du, x: (-f, k(u) * du), bcs={"left": fem.Dirichlet(0.0)})

    return jax.vmap(fem.probe(V, places))(jax.vmap(heated_by)(heatings))


def truth(u):
    return 1 + 1.5 * jnp.exp(-20 * (u - 0.5) ** 2)


def network(weights):
    return lambda u: jnp.exp(
        jnp.tanh(weights["steepness"] * (u - weights["centre"])) @ weights["out"] + weights["bias"]
    )


def loss(weights):
    return (((temperatures(network(weights)) - measured) / noise) ** 2).mean()


measured = temperatures(truth) + random.normal(0, noise, (len(heatings), len(places)))
start = {"steepness": np.full(10, 4.0), "centre": np.linspace(0, 1, 10), "out": np.zeros(10), "bias": 0.0}
# Training ends after its steps, and not at a minimum. Under jit that brings no warning.
trained = jax.jit(lambda start: fem.fit(loss, start, optimizer=optax.adam(0.03), max_steps=800))(start)
u = np.linspace(0, measured.max(), 100)
learnt = jax.vmap(network(trained.params))(u)
error = abs(learnt / truth(u) - 1).max()
print(f"The mean square misfit is {trained.loss:.2f} of the noise's, and k is within {error:.1%}.")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.semilogy(trained.history)
left.set(xlabel="step", ylabel="mean square misfit / noise²")
right.plot(u, learnt, label="network")
right.plot(u, truth(u), "k:", label="true")
right.set(xlabel="u", ylabel="k")
right.legend()
figure.savefig("neural_conductivity.png", dpi=80)
