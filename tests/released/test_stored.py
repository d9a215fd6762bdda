"""Objects that released commits pickled. Later forms have point sets, then other elements, and then jumps."""

import gzip
import pickle
import shutil

import jax
import numpy as np
import pytest
from support import RELEASED, close, slow

import jaxfem as fem


def load(form):
    return pickle.loads(gzip.decompress((RELEASED.with_name(form) / "objects.pickle.gz").read_bytes()))


@pytest.fixture(scope="module", params=["a42370b", "c4bdf7b", "point_sets", "elements", "jumps"])
def stored(request):
    return load(request.param)


@pytest.mark.parametrize("name", ["line", "reversed line", "moved", "triangles", "vector", "hexahedra"])
def test_a_stored_space_solves_and_can_be_stored_again(stored, name):
    V = pickle.loads(pickle.dumps(stored[name]))
    x = np.reshape(V.points, (V.n_dofs, -1))[:, 0]
    u = fem.solve(V, bcs=stored["conditions"]).reshape(V.n_dofs, -1)
    close(u - 2 * x[:, None] / (1 + x.max()), 0, 0, 1e-11)


# Forms that open as the same space share a program.
@jax.jit
def compiled_solve(V, bcs):
    return fem.solve(V, bcs=bcs)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["line", "triangles", "vector"])
def test_a_stored_space_solves_under_jit(stored, name):
    V = stored[name]
    u = compiled_solve(V, stored["conditions"])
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


@pytest.mark.parametrize("solver", [None, slow("cg")])
def test_a_stored_space_takes_a_condition_on_its_region(stored, solver):
    V, bcs = stored["triangles"], {"near": fem.Dirichlet(1.0), "right": fem.Dirichlet(0.0)}
    u = fem.solve(V, bcs=bcs, solver=solver)
    close(u, np.minimum(1, 2 - 2 * V.points[:, 0]), 0, 1e-10)
    close(fem.flux(V, u, "near", bcs=bcs), 2)


def test_stored_point_sets_and_inner_parts_keep_their_meaning():
    V, source = load("point_sets")["pinned"]
    assert V.mesh.points[V.mesh.point_sets["pin"]].tolist() == [[0, 0]]
    u = fem.solve(V, bcs={"pin": fem.Dirichlet(1.0), "joint": source, "right": fem.Neumann(1.0)})
    close(u, 1 + np.maximum(V.points[:, 0] - 0.5, 0), 0, 1e-11)
    close(fem.integrate(V, u, lambda u, du, x: du[0], "joint", side="far"), 1)


@pytest.mark.parametrize("name", ["discontinuous", "raviart_thomas", "nedelec"])
def test_stored_values_on_other_elements_are_the_same_function(name):
    V, u, probe = load("elements")[name]
    close([probe(u), fem.evaluate(V, u, [0.3, 0.6, 0.2])], [[0.2, 0.6, 0.3]] * 2)
    close(fem.project(V, lambda x: x[::-1]), u, 0, 1e-12)


def test_stored_spaces_go_together_as_fields(stored):
    V, bcs = dict.fromkeys("ab", stored["triangles"]), dict.fromkeys("ab", stored["conditions"])
    u = fem.solve_form(V, lambda u, du, x: ({}, du), bcs=bcs)
    close(u["b"], V["b"].points[:, 0], 0, 1e-11)


def test_a_stored_space_keeps_its_axis_and_its_jump():
    V, bcs = load("jumps")["pipe"]
    close(fem.flux(V, fem.solve(V, bcs=bcs), "left", bcs=bcs), 2 * np.pi / (np.log(3) + 1 / 8), 1e-7)


def fit_reading(reading):
    return fem.least_squares(lambda a: 2 * a, 0.0, reading, 0.6, prior=fem.normal(0.0, 0.4))


def test_stored_results_of_fits_open_and_say_that_they_lack_the_evidence():
    estimate, fit = pickle.loads(gzip.decompress((RELEASED.parent / "c4bdf7b" / "estimate.pickle.gz").read_bytes()))
    close([estimate.params, estimate.std, estimate.covariance[0, 0], fit.params], [0.32, 0.24, 0.24**2, 3], 1e-7)
    assert "on 1 data" in repr(estimate) and estimate.outliers is None and "feasibility" not in repr(fit)
    with pytest.raises(ValueError, match="stored without its likelihood"):
        _ = estimate.log_evidence


@pytest.mark.slow
def test_a_checkpoint_of_estimates_resumes_with_no_evidence_for_its_stored_members(tmp_path):
    folder, readings = shutil.copytree(RELEASED.parent / "c4bdf7b" / "estimates", tmp_path / "run"), np.arange(1.0, 7)
    found = fem.batch(fit_reading, readings, checkpoint=folder)
    close(found.params, 0.32 * readings)
    assert np.isnan(found.log_evidence[:4]).all()
    close(found.log_evidence[4:], -(readings[4:] ** 2 + np.log(2 * np.pi)) / 2)
