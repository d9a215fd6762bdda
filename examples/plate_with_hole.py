"""Is the stress beside a hole in a stretched plate three times the load, as Kirsch found?"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)

# A quarter of the plate, in curved cells: a rectangle in log r and the angle, wrapped around the hole.
polar = fem.lagrange(fem.rectangle((0, 0), (np.log(40), np.pi / 2), (36, 16), "quadrilateral"), degree=2)
radius, angle = np.exp(polar.points[:, 0]), polar.points[:, 1]
sides = polar.mesh.boundaries
mesh = fem.Mesh(
    radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]),
    polar.cell_dofs,
    boundaries={"far": sides["right"], "x axis": sides["bottom"], "y axis": sides["top"]},
)

V, material = fem.lagrange(mesh, degree=2, components=2), {"E": 1000.0, "nu": 0.3}
bcs = {
    "x axis": fem.Dirichlet(0.0, component=1),
    "y axis": fem.Dirichlet(0.0, component=0),
    "far": fem.Flux(lambda u, x, n: jnp.array([n[0], 0.0])),
}
u = fem.solve_form(V, fem.plane_stress, coefficients=material, bcs=bcs, solver="direct")


def stress(u, du, x):
    return fem.plane_stress(u, du, x, **material)[1]


y = np.linspace(1, 5, 25)
points = np.column_stack([0 * y, y])
computed = jax.vmap(stress)(fem.evaluate(V, u, points), fem.gradient(V, u, points), points)[:, 0, 0]
kirsch = 1 + 0.5 / y**2 + 1.5 / y**4
print(f"at the hole {computed[0]:.3f}, and by Kirsch 3; the largest gap is {np.abs(computed - kirsch).max():.3f}")

scalars = fem.lagrange(mesh, degree=2)
von_mises = fem.derive(V, u, lambda u, du, x: fem.von_mises(stress(u, du, x)), scalars)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
fem.plot(V, u, left, field=fem.Nodal(von_mises, scalars), scale=100, label="von Mises stress").set(
    xlim=(0, 4), ylim=(0, 4)
)
right.plot(y, kirsch, label="Kirsch")
right.plot(y, computed, "k.", label="computed")
right.set(xlabel="y", ylabel="stress along x, at x = 0")
right.legend()
figure.savefig("plate_with_hole.png", dpi=80)
