"""Where does a mesh need cells at an inward corner, and how many nodes does putting them there save?"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)

square = fem.rectangle((-1, -1), (1, 1), (4, 4))
x, y = square.points[square.cells].mean(1).T
used, cells = np.unique(square.cells[(x < 0) | (y > 0)], return_inverse=True)
mesh = fem.Mesh(square.points[used], cells.reshape(-1, 3))


def exact(x):
    angle = jnp.mod(jnp.arctan2(x[1], x[0]) + 1, 2 * np.pi) - 1
    return (x @ x) ** (1 / 3) * jnp.sin(2 / 3 * angle)


bcs = {"boundary": fem.Dirichlet(exact)}
error = jax.jit(lambda V, u: fem.error(V, u, exact, "H1-semi", fem.gauss(8)))
adapted = [fem.adapt(mesh, degree=2, tol=tol, bcs=bcs) for tol in (3e-2, 3e-3, 5e-4)]
spaces = [fem.lagrange(fem.refine(mesh, times), 2) for times in (1, 4)]
uniform = [(V, jax.jit(lambda V: fem.solve(V, bcs=bcs, solver="direct"))(V)) for V in spaces]

figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 4), layout="constrained")
fem.plot(adapted[1][0].mesh, ax=left)
for label, runs in (("uniform", uniform), ("adapted", adapted)):
    nodes, errors = [V.n_dofs for V, _ in runs], [error(V, u) for V, u in runs]
    print(f"{label}: an energy error of {errors[-1]:.1e} with {nodes[-1]:,} nodes")
    right.loglog(nodes, errors, "o-", label=label)
right.set(xlabel="nodes", ylabel="energy error")
right.legend()
figure.savefig("adapted_corner.png", dpi=80)
