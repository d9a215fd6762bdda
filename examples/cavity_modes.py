"""At which frequencies does a metal cavity of 1 by 1/2 resonate, and what is its electric field then?"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)

V = fem.nedelec(fem.rectangle((0, 0), (1, 0.5), (20, 10)), degree=2)
# Every gradient is a mode with the eigenvalue zero, so we ask for those near a higher value.
terms = {"form": lambda E, dE, x: (0.0, dE - dE.T), "bcs": {"boundary": fem.Dirichlet(0.0)}}
values, modes = fem.eigenmodes(V, 6, **terms, near=5 * np.pi**2)
print("the eigenvalues over π² are", (values / np.pi**2).round(4), "and should be 1, 4, 4, 5, 8 and 9")

figure, axes = plt.subplots(2, 3, figsize=(10.5, 4.2), layout="constrained")
for ax, value, mode in zip(axes.flat, values, modes):
    fem.plot(V, mode, ax, colorbar=False, vmin=0, vmax=3)
    ax.set_title(f"λ = {value / np.pi**2:.4f} π²")
    ax.label_outer()
figure.colorbar(ax.collections[0], ax=axes, label="|E|")
figure.savefig("cavity_modes.png", dpi=80)
