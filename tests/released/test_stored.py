"""Objects that released commits pickled."""

import gzip
import pickle

import jax
import numpy as np
import pytest
from support import RELEASED, close

import jaxfem as fem


@pytest.fixture(scope="module", params=["a42370b", "c4bdf7b"])
def stored(request):
    return pickle.loads(gzip.decompress((RELEASED.with_name(request.param) / "objects.pickle.gz").read_bytes()))


@pytest.mark.parametrize("name", ["line", "reversed line", "moved", "triangles", "vector", "hexahedra"])
def test_a_stored_space_solves_and_can_be_stored_again(stored, name):
    V = pickle.loads(pickle.dumps(stored[name]))
    x = np.reshape(V.points, (V.n_dofs, -1))[:, 0]
    u = fem.solve(V, bcs=stored["conditions"]).reshape(V.n_dofs, -1)
    close(u - 2 * x[:, None] / (1 + x.max()), 0, 0, 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["line", "triangles", "vector"])
def test_a_stored_space_solves_under_jit(stored, name):
    V = stored[name]
    u = jax.jit(lambda V: fem.solve(V, bcs=stored["conditions"]))(V)
    close(u, fem.solve(V, bcs=stored["conditions"]), 0, 1e-11)


def test_a_stored_mesh_keeps_its_names_and_refines(stored):
    mesh = fem.refine(stored["mesh"])
    assert (mesh.n_cells, len(mesh.regions["near"]), len(mesh.boundaries["left"])) == (512, 256, 16)
    close(fem.lagrange(stored["mesh"], 2).points, stored["triangles"].points)


def test_stored_results_open(stored):
    close(stored["probe"](stored["line"].points), [0.25, 0.5])
    close(stored["fit"].params, 2)
    assert stored["info"].converged
    fem.check(stored["info"])
