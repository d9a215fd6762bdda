"""Where should a third of a heated gear be made of a good conductor, to cool it best through its bore?"""

import pathlib

import jax
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
V = fem.lagrange(fem.refine(fem.read_mesh(pathlib.Path(__file__).with_name("gear.msh")), 2))
area, share = fem.integrate(V, np.ones(V.n_dofs)), 1 / 3


def heat(design):
    """The filter sets the least width of a fin, and cubing makes grey material poor value."""
    p = fem.Nodal(1e-3 + fem.smooth(V, design, 0.01) ** 3)
    return fem.integrate(V, fem.solve(V, p=p, f=1.0, bcs={"bore": fem.Dirichlet(0.0)})) / area


limits = {"bounds": (0, 1), "constraints": lambda design: fem.integrate(V, design) / area - share}
best = fem.fit(heat, np.full(V.n_dofs, share), **limits, tol=1e-4)
density = fem.smooth(V, best.params, 0.01)
print(best, f"from {best.history[0]:.3f}; the conductor's share is {fem.integrate(V, density) / area:.6f}", sep="\n")
fem.plot(V, density, cmap="gray_r", label="conductor").figure.savefig("heat_sink_design.png", dpi=80)
