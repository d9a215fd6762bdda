"""Where should 40% of a cantilever's material go to make it stiffest?"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)

mesh, share = fem.rectangle((0, 0), (2, 1), (72, 36), "quadrilateral"), 0.4
V, tip = fem.lagrange(mesh, components=2), np.array([2.0, 0.5])


def density(design):
    """Without this filter, the optimum is a checkerboard."""
    return fem.smooth(V, fem.PerCell(design), 0.015, solver="direct").values


def compliance(design):
    # Cubing the density makes grey material poor value.
    material = {"E": fem.PerCell(1e-4 + density(design) ** 3), "nu": 0.3}
    load, bcs = fem.PointSources(tip, [0.0, -1.0]), {"left": fem.Dirichlet(0.0)}
    u = fem.solve_form(V, fem.plane_stress, coefficients=material, f=load, bcs=bcs, solver="direct")
    return -fem.evaluate(V, u, tip)[1]


start = np.full(mesh.n_cells, share)
best = fem.fit(compliance, start, bounds=(0, 1), constraints=lambda design: design.mean() - share, tol=1e-3)
print(
    best,
    f"The compliance began at {best.history[0]:.1f}. The design has {best.params.mean():.0%} of the material.",
    sep="\n",
)

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.4), layout="constrained", width_ratios=(2, 1))
fem.plot(mesh, fem.PerCell(density(best.params)), left, cmap="gray_r", label="density")
right.plot(best.history)
right.set(xlabel="step", ylabel="compliance")
figure.savefig("topology.png", dpi=80)
