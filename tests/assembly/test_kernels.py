"""Each fast branch of the stiffness beside the plain kernel, with each driver."""

import jax
import numpy as np
import pytest
from support import close, quarter_ring, shaken, unit_mesh

import jaxfem as fem
from jaxfem.assembly import kernels
from jaxfem.base.drivers import driver
from jaxfem.problem.diffusion import Diffusion
from jaxfem.problem.term import Domain
from jaxfem.reference.quadrature import cell_rule
from jaxfem.spaces.quadrature_points import default_rule

SPACES = {
    "line": lambda: fem.lagrange(shaken(unit_mesh("line", 3)), 3),
    "triangle": lambda: fem.lagrange(shaken(unit_mesh("triangle", 2))),
    "tetrahedron": lambda: fem.lagrange(shaken(unit_mesh("tetrahedron", 2))),
    "quadratic": lambda: fem.lagrange(shaken(unit_mesh("triangle", 2)), 2),
    "quadrilateral": lambda: fem.lagrange(shaken(unit_mesh("quadrilateral", 2))),
    "curved": lambda: fem.lagrange(quarter_ring(1), 2),
}


def both_forms(V, kind, numpy):
    domain, random = Domain(default_rule(V)), np.random.default_rng(0)
    xi, weights = cell_rule(domain.rule, V.mesh.cell)
    shape = {"per cell": (1,), "per point": (len(xi),), "matrix": (V.dim, V.dim, len(xi))}[kind]
    p = random.uniform(1, 2, (*shape, V.n_cells)).astype(jax.dtypes.canonicalize_dtype(float))
    with driver(numpy=True):
        slopes, of_geometry = (np.moveaxis(element.gradients(xi), 0, -1) for element in (V.element, V.mesh.geometry))
        plain = []
        for cell, corners in enumerate(np.asarray(V.mesh.points)[V.mesh.cells]):
            jacobians = corners.T @ of_geometry
            own = np.moveaxis(p[..., cell], -1, 0) if kind == "matrix" else np.broadcast_to(p[:, cell], len(xi))
            measures = weights * np.abs(np.linalg.det(jacobians))
            plain.append(kernels.cell_stiffness(slopes @ np.linalg.inv(jacobians), own, measures).ravel())

    def fast():
        return Diffusion(p, None, domain).cell_entries(V, tuple(np.indices((V.element.size,) * 2).reshape(2, -1)))

    with driver(numpy=numpy):
        return (fast if numpy else jax.jit(fast))().T, np.array(plain)


@pytest.mark.parametrize("numpy", [True, False])
@pytest.mark.parametrize("kind", ["per cell", "per point", "matrix"])
@pytest.mark.parametrize("name", SPACES)
def test_the_stiffness_equals_the_plain_kernel(name, kind, numpy):
    close(*both_forms(SPACES[name](), kind, numpy), 0, 1e-12)


@pytest.mark.parametrize("numpy", [True, False])
def test_it_does_with_no_table_of_products(numpy, monkeypatch):
    monkeypatch.setattr(kernels, "MAX_TABLE", 0)
    close(*both_forms(SPACES["curved"](), "matrix", numpy), 0, 1e-12)


@pytest.mark.parametrize("numpy", [True, False])
@pytest.mark.parametrize("kind", ["per point", "matrix"])
@pytest.mark.parametrize("name", ["triangle", "tetrahedron", "quadratic"])
def test_it_does_along_a_simplexs_edges_in_float32(name, kind, numpy, float32):
    fast, plain = both_forms(SPACES[name](), kind, numpy)
    assert fast.dtype == np.float32
    close(fast, plain, 0, 2e-6 * np.abs(plain).max())
