"""How fast does ice melt from a warm wall, and is all the heat accounted for?"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)


def melted(u, du, x):
    return jnp.clip(u / 1e-3, 0, 1)


V, times = fem.lagrange(fem.interval(0, 1, 200)), np.linspace(0, 0.5, 101)
terms = {"storage": lambda u, du, x: u + melted(u, du, x), "bcs": {"left": fem.Dirichlet(1.0)}}
history = fem.evolve(V, 0.0, times, **terms)
front, stored = (np.array([fem.integrate(V, u, of) for u in history]) for of in (melted, terms["storage"]))
entered = fem.flux(V, history, "left", times=times, **terms) @ np.diff(times)
print(f"the front is at {front[-1]:.4f}, and Stefan's at {2 * 0.6200626333 * times[-1] ** 0.5:.4f}")
print(f"the heat that entered is {entered:.12f}, and that stored is {stored[-1]:.12f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
for step in (4, 16, 36, 64, 100):
    fem.plot(V, history[step], left, label=f"t = {times[step]:g}")
right.plot(times[::4], front[::4], "o", label="computed")
right.plot(times, 2 * 0.6200626333 * times**0.5, "k", linewidth=1, label="Stefan's 2λ√t")
right.set(xlabel="t", ylabel="the front")
left.legend()
right.legend()
figure.savefig("melting_front.png", dpi=80)
