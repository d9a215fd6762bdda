"""How does a gear-shaped membrane vibrate when its bore is held?"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt

import jaxfem as fem

jax.config.update("jax_enable_x64", True)

V = fem.lagrange(fem.read_mesh(Path(__file__).with_name("gear.msh")), degree=2)
values, modes = fem.eigenmodes(V, 8, bcs={"bore": fem.Dirichlet(0.0)})
print("eigenvalues:", values.round(4))

figure, axes = plt.subplots(2, 4, figsize=(11, 5.6), layout="constrained")
for ax, value, mode in zip(axes.flat, values, modes):
    fem.plot(V, mode / mode.max(), ax, cmap="coolwarm", vmin=-1, vmax=1, colorbar=False)
    ax.set_title(f"λ = {value:.3f}")
    ax.label_outer()
figure.colorbar(ax.collections[0], ax=axes, label="deflection over its peak", aspect=40)
figure.savefig("gear_modes.png", dpi=80)
