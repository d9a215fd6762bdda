"""How stiff is a sheet with a square array of soft discs, and which cell gives a stiffness that we choose?"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)

mesh = fem.rectangle((-0.5, -0.5), (0.5, 0.5), (40, 40), "quadrilateral")
V = fem.lagrange(mesh, components=2, periodic=[("left", "right"), ("bottom", "top")])
STRAINS = jnp.array([[[1.0, 0], [0, 0]], [[0, 0], [0, 1.0]], [[0, 0.5], [0.5, 0]]])


def modulus(radii):
    """An ellipse a hundred times as soft as the sheet. Its edge is smooth, so that the radii have gradients."""
    return lambda x: 0.01 + 0.99 * jax.nn.sigmoid(30 * (jnp.linalg.norm(x / radii) - 1))


def form(u, du, x, E, strain):
    """u is the periodic part of the displacement, beside a uniform strain."""
    return fem.plane_stress(u, du + strain, x, E, 0.3)


@jax.jit
def stiffness(radii):
    def mean_stress(strain):
        given = {"E": modulus(radii), "strain": strain}
        u = fem.solve_form(V, form, coefficients=given, mean=0.0, solver="direct")
        stress = fem.integrate(V, u, lambda *point, **named: form(*point, **named)[1], coefficients=given)
        return jnp.array([stress[0, 0], stress[1, 1], stress[0, 1]])

    return jax.vmap(mean_stress)(STRAINS)


disc, wanted = jnp.array([0.25, 0.25]), jnp.array([0.7, 0.45])
print("with discs, the stiffness is\n", np.round(stiffness(disc), 3) + 0.0)
found = fem.least_squares(lambda radii: jnp.diagonal(stiffness(radii))[:2], disc, wanted, 1e-3, bounds=(0.05, 0.45))
print(f"radii {np.round(found.params, 3)} give {np.round(found.predicted, 4)}, for the wanted {wanted}")

figure, axes = plt.subplots(1, 2, figsize=(9.5, 4), layout="constrained")
W = fem.lagrange(mesh, 2)
for ax, radii in zip(axes, (disc, found.params)):
    fem.plot(W, fem.interpolate(W, modulus(radii)), ax, label="Young's modulus")
    ax.set_title("stiffness {:.2f} along x, and {:.2f} along y".format(*jnp.diagonal(stiffness(radii))))
figure.savefig("periodic_cell.png", dpi=80)
