"""Can 169 deflections reveal a membrane's 64 stiffnesses? After Aristoff and Bangerth, arXiv:2102.07263."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)

sensors = (np.indices((13, 13)).reshape(2, -1).T + 1) / 14


def deflections(V, stiffness):
    def p(x):
        return stiffness[(8 * x[1]).astype(int), (8 * x[0]).astype(int)]

    return fem.solve(V, p=p, f=10.0, bcs={"boundary": fem.Dirichlet(0.0)}, solver="direct")


truth = np.ones((8, 8))
truth[1:3, 1:3], truth[5:7, 5:7] = 0.1, 10
fine = fem.lagrange(fem.rectangle((0, 0), (1, 1), (64, 64), "quadrilateral"), degree=3)
measured = fem.evaluate(fine, deflections(fine, jnp.array(truth)), sensors)

V = fem.lagrange(fem.rectangle((0, 0), (1, 1), (32, 32), "quadrilateral"))
read = fem.probe(V, sensors)
found = fem.least_squares(
    lambda m: read(deflections(V, jnp.exp(m))), np.zeros((8, 8)), measured, 0.05, prior=fem.normal(0.0, 2.0), tol=1e-8
)
print(found, np.exp(found.params).round(2), sep="\n")

blocks = fem.rectangle((0, 0), (1, 1), (8, 8), "quadrilateral")
figure, axes = plt.subplots(1, 3, figsize=(13, 3.5), layout="constrained")
for ax, field, title in zip(axes, (np.log(truth), found.params), ("true log stiffness", "most probable")):
    fem.plot(blocks, fem.PerCell(field.ravel()), ax, cmap="coolwarm", vmin=-2.5, vmax=2.5).set_title(title)
fem.plot(blocks, fem.PerCell(found.std.ravel()), axes[2]).set_title("standard deviation")
figure.savefig("membrane.png", dpi=80)
