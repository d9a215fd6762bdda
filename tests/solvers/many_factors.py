"""Solve with many different matrices on every device. Prints the devices, the error, and the growth of memory
over the second half, by when the allocator has settled.
"""

import sys
from pathlib import Path

import jax
import numpy as np

import jaxfem as fem

sys.modules[sys.argv[1]] = None
jax.config.update("jax_enable_x64", True)
V = fem.lagrange(fem.rectangle((0, 0), (1, 1), (10, 10)))
bcs, resident = {"left": fem.Dirichlet(0.0), "right": fem.Neumann(1.0)}, []


def end(p):
    jax.debug.callback(lambda: resident.append(4096 * int(Path("/proc/self/statm").read_text().split()[1])))
    return fem.solve(V, p=p, bcs=bcs, solver="direct")[-1]


ps = np.linspace(1, 2, int(sys.argv[2]))
error = np.abs(fem.batch(end, ps, chunk=40) - 1 / ps).max()
print(jax.device_count(), error, resident[-1] - resident[len(resident) // 2])
