"""What are a lens's refractive index and its absorption, given the amplitude and phase of the wave around it?"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)

K, NOISE = 10.0, 0.02
V = fem.lagrange(fem.rectangle((-1.5, -1.5), (1.5, 1.5), (18, 18), "quadrilateral"), degree=3)


def stretch(x):
    """Outside the square |x| < 1 the coordinates turn complex, so waves die out there with no echo."""
    return 1 + 15j * jnp.maximum(jnp.abs(x) - 1, 0) ** 2


def incoming(x):
    return jnp.exp(1j * K * x[0])


def scattered(lens):
    def contrast(x):
        return ((lens["index"] + 1j * lens["absorption"]) ** 2 - 1) * jnp.exp(-((x @ x / 0.16) ** 2))

    terms = {"p": lambda x: jnp.diag(stretch(x)[::-1] / stretch(x)), "f": lambda x: K**2 * contrast(x) * incoming(x)}
    return fem.solve(
        V, q=lambda x: -(K**2) * (stretch(x).prod() + contrast(x)), **terms, bcs={"boundary": fem.Dirichlet(0.0)}
    )


angles, random = np.linspace(-np.pi, np.pi, 40, endpoint=False), np.random.default_rng(0)
places = 0.9 * np.column_stack([np.cos(angles), np.sin(angles)])
receivers, wave = fem.probe(V, places), scattered({"index": 1.3, "absorption": 0.05})
measured = receivers(wave) + NOISE * random.normal(size=(40, 2)) @ [1, 1j]
found = fem.least_squares(lambda lens: receivers(scattered(lens)), {"index": 1.1, "absorption": 0.0}, measured, NOISE)
print(found)

figure, axes = plt.subplot_mosaic([["wave", "amplitude"], ["wave", "phase"]], figsize=(10, 4.2), layout="constrained")
fem.plot(V, wave, axes["wave"], label="scattered wave")
axes["wave"].plot(*places.T, "k.")
for name, part in (("amplitude", np.abs), ("phase", np.angle)):
    axes[name].plot(np.degrees(angles), part(measured), "k.", label="measured")
    axes[name].plot(np.degrees(angles), part(found.predicted), label="fitted")
    axes[name].set(xlabel="direction (degrees)", ylabel=name)
axes["amplitude"].legend()
figure.savefig("scattering.png", dpi=80)
