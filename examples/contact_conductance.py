"""How well do two bolted discs touch at each radius, given thermocouples on both sides of the joint?"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)

places, noise = np.array([(r, z) for r in np.linspace(0.002, 0.048, 9) for z in (-0.002, 0.002)]), 0.1


def discs(cells, degree):
    mesh = fem.rectangle((0, -0.01), (0.05, 0.01), cells, "quadrilateral")
    mesh = fem.mark(mesh, {"joint": lambda x: jnp.isclose(x[1], 0)})
    return fem.lagrange(mesh, degree, axisymmetric=True, jumps=["joint"])


def temperature(V, conductance):
    bcs = {"bottom": fem.Dirichlet(400.0), "top": fem.Dirichlet(300.0), "joint": fem.Contact(conductance)}
    return fem.solve(V, p=16.0, bcs=bcs)


def truth(x):
    return 400 + 6000 * jnp.exp(-((x[0] / 0.02) ** 2))


fine, V = discs((40, 16), 2), discs((25, 10), 1)
measured = fem.evaluate(fine, temperature(fine, truth), places) + np.random.default_rng(0).normal(0, noise, len(places))
# The conductance has one value at each radius, so it lives on a space with no jump.
W, sensors = fem.lagrange(V.mesh), fem.probe(V, places)
radii = W.points[W.boundary_dofs("joint"), 0]


def solution(logarithm):
    return temperature(V, fem.Nodal(jnp.exp(logarithm), W, over="joint"))


prior = fem.matern(W, 0.05, 1.5, np.log(2000), over="joint")
found = fem.least_squares(lambda k: sensors(solution(k)), prior.mean, measured, noise, prior=prior)
true = jax.vmap(truth)(radii[:, None])
print(found, f"the fit is within {np.abs(np.exp(found.params) / true - 1).max():.0%} of the truth", sep="\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.2), width_ratios=(3, 2), layout="constrained")
fem.plot(V, solution(found.params), left, label="temperature (K)", cmap="inferno")
left.plot(*places.T, "wo", markersize=4, markeredgecolor="k")
left.set(xlabel="r (m)", ylabel="z (m)")
right.fill_between(radii, *np.exp([found.params - 2 * found.std, found.params + 2 * found.std]), alpha=0.3)
right.plot(radii, np.exp(found.params), label="fit, with two deviations")
right.plot(radii, true, "k:", label="true")
right.set(xlabel="r (m)", ylabel="conductance (W/m²K)")
right.legend()
figure.savefig("contact_conductance.png", dpi=80)
