"""How much heat crosses a gear from its bore to its teeth? The mesh is graded towards the teeth. Needs Gmsh."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)

angles = 2 * np.pi * (np.arange(12)[:, None] + [0, 0.15, 0.45, 0.6]).ravel() / 12
outline = np.tile([0.8, 1, 1, 0.8], 12)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
turn = np.linspace(0, 2 * np.pi, 48)
bore = 0.3 * np.column_stack([np.cos(turn), np.sin(turn)])
mesh = fem.polygon(outline, [bore], size=lambda x: 0.02 + 0.15 * max(0.8 - np.hypot(*x), 0))

bcs = {"hole0": fem.Dirichlet(1.0), "outer": fem.Dirichlet(0.0)}
print("degree  nodes  in at the bore  out at the teeth")
for degree in (1, 2, 3):
    V = fem.lagrange(mesh, degree)
    u = fem.solve(V, bcs=bcs, solver="direct")
    inflow, outflow = (fem.flux(V, u, name, bcs=bcs) for name in bcs)
    print(f"{degree:6d} {V.n_dofs:6d} {inflow:15.8f} {-outflow:17.8f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
fem.plot(mesh, ax=left)
fem.plot(V, u, right, label="u")
figure.savefig("gear.png", dpi=80)
