"""What are an aquifer's conductivity and storage, given how the water falls in two boreholes beside a pumped well?"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy import special

import jaxfem as fem

jax.config.update("jax_enable_x64", True)

# Metres and days. The readings are Theis's solution for k = 60 and Ss = 3e-5, with noise.
THICKNESS, DISCHARGE = 7.0, 800.0
radii, days = np.array([30.0, 90.0]), np.geomspace(1e-4, 0.5, 30)
exact = -DISCHARGE / (4 * np.pi * 60 * THICKNESS) * special.exp1(radii**2 * 3e-5 / (4 * 60 * days[:, None]))
measured = exact + np.random.default_rng(0).normal(0, 0.02, exact.shape)

# Radial flow, on cells and steps that grow with the distance from the well and from its start.
V, times = fem.lagrange(fem.grid(np.geomspace(0.2, 20_000, 31)), degree=3), np.append(0, np.geomspace(1e-6, 0.5, 150))
boreholes, bcs = fem.probe(V, radii), {"left": fem.Neumann(-DISCHARGE / (2 * np.pi)), "right": fem.Dirichlet(0.0)}


def model(aquifer):
    terms = {"p": lambda r: aquifer["k"] * THICKNESS * r, "capacity": lambda r: aquifer["Ss"] * THICKNESS * r}
    return jax.vmap(boreholes)(fem.evolve(V, 0.0, times, at=days, bcs=bcs, **terms))


found = fem.least_squares(model, {"k": 10.0, "Ss": 1e-4}, measured)
print(found)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.semilogx(days, measured, "k.")
left.semilogx(days, found.predicted, label=[f"{radius:g} m" for radius in radii])
left.set(xlabel="days", ylabel="head (m)")
left.legend()
draws = found.sample(jax.random.key(0), 500)
right.plot(draws["k"], draws["Ss"], ".", alpha=0.3, label="posterior")
right.plot(60, 3e-5, "k*", markersize=12, label="true")
right.set(xlabel="k (m/day)", ylabel="Ss (1/m)")
right.legend()
figure.savefig("pumping_test.png", dpi=80)
