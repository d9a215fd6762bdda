"""What are a steel's yield stress and hardening, given the force on a waisted strip that is pulled and let back?"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)

# A quarter of the strip, in millimetres and megapascals.
plain = fem.rectangle((0, 0), (20, 5), (12, 4), "quadrilateral")
x, y = plain.points.T
mesh = fem.Mesh(np.column_stack([x, y * (1 - 0.4 * np.exp(-((x / 6) ** 2)))]), plain.cells, boundaries=plain.boundaries)
V = fem.lagrange(mesh, 2, components=2)
pulls = 0.01 * jnp.array([0, 1, 2, 2.5, 3, 4, 5, 6.5, 8, 10, 8.5, 7])
rollers = {"left": fem.Dirichlet(0.0, component=0), "bottom": fem.Dirichlet(0.0, component=1)}


def stress_along_x(*point, **material):
    return fem.elastoplastic(*point, **material)[1][0, 0]


@jax.jit
def load_curve(unknown):
    material = {"E": 2e5, "nu": 0.3, **unknown}

    def step(state, pull):
        terms = {"coefficients": material | state[1], "bcs": rollers | {"right": fem.Dirichlet(pull, component=0)}}
        u = fem.solve_form(V, fem.elastoplastic, u0=state[0], solver="direct", **terms)
        # The same force passes through every section.
        force = fem.integrate(V, u, stress_along_x, coefficients=terms["coefficients"]) / 20
        return (u, fem.at_points(V, u, fem.plastic_history, terms["coefficients"])), force

    rest = jnp.zeros((V.n_dofs, 2))
    (_, history), forces = jax.lax.scan(step, (rest, fem.at_points(V, rest, fem.plastic_history, material)), pulls)
    return forces, history


forces, history = load_curve({"yield_stress": 350.0, "hardening": 8000.0})
measured = forces + 5 * np.random.default_rng(0).normal(size=len(pulls))
found = fem.least_squares(lambda k: load_curve(k)[0], {"yield_stress": 250.0, "hardening": 2e4}, measured, 5.0)
print(found, "\nThe data were made with 350 and 8000.")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.6), layout="constrained", width_ratios=[2, 3])
left.plot(pulls, found.predicted, label="fitted")
left.plot(pulls, measured, "k.", label="measured")
left.set(xlabel="pull, mm", ylabel="force, N/mm")
left.legend()
fem.plot(V, history["accumulated"], right, label="plastic strain")
figure.savefig("yield_stress.png", dpi=80)
