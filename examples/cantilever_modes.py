"""At which frequencies does a steel cantilever ring, and how far off is beam theory?"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)

length, height, density, steel = 1.0, 0.05, 7800.0, {"E": 200e9, "nu": 0.3}
V = fem.lagrange(fem.rectangle((0, 0), (length, height), (60, 4), "quadrilateral"), degree=2, components=2)
clamped = {"left": fem.Dirichlet(0.0)}
values, modes = fem.eigenmodes(V, 4, form=fem.plane_stress, coefficients=steel, weight=density, bcs=clamped)
frequencies = np.sqrt(values) / (2 * np.pi)

# Three modes bend, with the roots of cos x cosh x = -1 in Euler and Bernoulli's theory. The fourth stretches the bar.
speed = np.sqrt(steel["E"] / density)
bending = np.array([1.875104, 4.694091, 7.854757]) ** 2 * speed * height / np.sqrt(12) / (2 * np.pi * length**2)
theory = [*bending, speed / (4 * length)]

figure, axes = plt.subplots(4, figsize=(8, 7), sharex=True, layout="constrained")
for ax, frequency, expected, mode in zip(axes, frequencies, theory, modes):
    print(f"{frequency:8.2f} Hz; beam theory gives {expected:8.2f}")
    fem.plot(V, 0.06 * mode / np.abs(mode).max(), ax, scale=1, colorbar=False, vmin=0, vmax=0.06)
    ax.set(title=f"{frequency:.1f} Hz (beam theory: {expected:.1f} Hz)", xlim=(-0.02, 1.08), ylim=(-0.07, 0.12))
    ax.set(xlabel="x, m", ylabel="y, m", yticks=[0, 0.1])
    ax.label_outer()
figure.colorbar(ax.collections[0], ax=axes, label="displacement, m, at an arbitrary amplitude", aspect=40)
figure.savefig("cantilever_modes.png", dpi=80)
