"""Where does a membrane touch the ball that it is stretched over?"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)

# The membrane leaves the ball at this radius, if it is to reach zero at the radius 2.
EDGE = 0.6979651482


def ball(x):
    return jnp.where(x @ x < 1, jnp.sqrt(jnp.abs(1 - x @ x)), -jnp.inf)


def exact(x):
    return jnp.where(x @ x < EDGE**2, ball(x), -(EDGE**2) / (1 - EDGE**2) ** 0.5 * jnp.log(x @ x / 4) / 2)


V = fem.lagrange(fem.rectangle((-2, -2), (2, 2), (96, 96), "quadrilateral"))
u = fem.solve(V, bcs={"boundary": fem.Dirichlet(exact)}, bounds=(ball, None))
touching = np.asarray(u == fem.interpolate(V, ball))
print(f"it touches out to a radius of {np.linalg.norm(V.points[touching], axis=1).max():.3f}, beside {EDGE:.3f}")
print(f"the largest error is {fem.error(V, u, exact, 'max'):.1e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
fem.plot(V, u, left, label="height", cmap="viridis")
left.tricontour(*V.points.T, touching, [0.5], colors="k")
left.set_title("the edge of the contact")
middle, angles = np.isclose(V.points[:, 1], 0), np.linspace(0, np.pi, 100)
right.fill(np.cos(angles), np.sin(angles), color="0.8", label="ball")
right.plot(V.points[middle, 0], u[middle], label="membrane")
right.plot(V.points[middle & touching, 0], u[middle & touching], "k", linewidth=3, label="contact")
right.set(xlabel="x", ylabel="height", aspect="equal", ylim=(0, 1.5))
right.legend()
figure.savefig("obstacle.png", dpi=80)
