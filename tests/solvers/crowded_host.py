"""Solvers on the host, while the programs that wait for them hold every thread of JAX's. It prints u's peaks."""

import os
from concurrent.futures import ThreadPoolExecutor

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
V = fem.lagrange(fem.rectangle((0, 0), (1, 1), (160, 160), "quadrilateral"))


def with_jax_too(A):
    factors = splu(sparse.csc_array((A.data.at[0].multiply(1.0), A.indices.T), A.shape))
    assert np.isfinite(A.T @ jnp.ones(A.shape[0])).all()
    return lambda b: jnp.asarray(factors.solve(b)) * jnp.ones(A.shape[0])


@jax.jit
def peak(p):
    return fem.solve(V, p=p, f=2.0, bcs={"left": fem.Dirichlet(0.0)}, solver=with_jax_too).max()


ps = np.arange(1.0, 5)
print(*fem.batch(peak, ps, chunk=2), peak(ps[0]), *ThreadPoolExecutor(4).map(lambda p: float(peak(p)), ps))
