"""Objects that commit a42370b pickled."""

import gzip
import pickle

import numpy as np
import pytest
from support import RELEASED, close, slow

import jaxfem as fem


@pytest.fixture(scope="module")
def stored():
    return pickle.loads(gzip.decompress((RELEASED / "objects.pickle.gz").read_bytes()))


@pytest.mark.parametrize("name", ["line", "reversed line", "moved", "triangles", slow("vector"), slow("hexahedra")])
def test_a_stored_space_solves_and_can_be_stored_again(stored, name):
    V = pickle.loads(pickle.dumps(stored[name]))
    x = np.reshape(V.points, (V.n_dofs, -1))[:, 0]
    u = fem.solve(V, bcs=stored["conditions"]).reshape(V.n_dofs, -1)
    close(u - 2 * x[:, None] / (1 + x.max()), 0, 0, 1e-11)


def test_a_stored_mesh_keeps_its_names_and_refines(stored):
    mesh = fem.refine(stored["mesh"])
    assert (mesh.n_cells, len(mesh.regions["near"]), len(mesh.boundaries["left"])) == (512, 256, 16)
    close(fem.lagrange(stored["mesh"], 2).points, stored["triangles"].points)


def test_stored_results_open(stored):
    close(stored["probe"](stored["line"].points), [0.25, 0.5])
    close(stored["fit"].params, 2)
    assert stored["info"].converged
    fem.check(stored["info"])
