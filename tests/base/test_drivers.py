"""NumPy runs a small problem on the same lines as JAX, gives the same answers, and compiles nothing for a new mesh."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import HELD, close, compilations, quarter_ring, shaken, slow, unit_mesh, unit_space

import jaxfem as fem
from jaxfem.base import drivers

BCS = {"left": fem.Dirichlet(1.0), "right": fem.Robin(2.0, 1.0)}
TERMS = {"p": lambda x: 1 + jnp.sum(x), "q": 0.5, "f": lambda x: jnp.sum(x) ** 2, "bcs": BCS}


def scalar_results(V, flux=True):
    u = fem.solve(V, **TERMS)
    x = np.asarray(V.mesh.points)[np.asarray(V.mesh.cells)[::2, : V.dim + 1]].mean(1)
    return (
        u,
        fem.evaluate(V, u, x),
        fem.gradient(V, u, x),
        fem.flux(V, u, "left", **TERMS) if flux else None,
        fem.integrate(V, u, lambda u, du, x: u * jnp.sum(du)),
    )


def estimates(V):
    return fem.estimate_error(V, np.sin(V.points).sum(1), **TERMS).values


def nonlinear(V):
    bcs = {"left": fem.Dirichlet(0.0), "right": fem.Flux(lambda u, x, n: 1 - u**3)}
    return fem.solve_form(V, lambda u, du, x: (u * jnp.sum(du) - 1, (1 + u**2) * du), bcs=bcs)


def rubber(V):
    terms = {"coefficients": {"E": lambda x: 1 + x[0], "nu": 0.3}, "f": [0, -0.05]}
    return fem.solve_form(V, fem.neo_hookean, **terms, bcs={"left": fem.Dirichlet(0.0)})


def stokes(V):
    def form(u, du, x):
        return {"p": -jnp.trace(du["v"])}, {"v": du["v"] - u["p"] * jnp.eye(2)}

    bcs = {"v": {"left": fem.Dirichlet(lambda x: jnp.array([x[1] * (1 - x[1]), 0])), "top": fem.Dirichlet(0.0)}}
    return fem.solve_form({"v": V, "p": PRESSURE}, form, bcs=bcs)


MESH = shaken(unit_mesh("triangle", 4))
PRESSURE = fem.lagrange(MESH)


@pytest.mark.parametrize(
    ("job", "make"),
    [
        (lambda V: scalar_results(V, flux=False), lambda: PRESSURE),
        slow(scalar_results, lambda: fem.lagrange(MESH, 2)),
        slow(lambda V: scalar_results(V, flux=False), lambda: fem.lagrange(shaken(unit_mesh("line", 5)), 3)),
        slow(lambda V: scalar_results(V, flux=False), lambda: fem.lagrange(shaken(unit_mesh("hexahedron", 2)))),
        slow(estimates, lambda: fem.lagrange(MESH, 2)),
        slow(nonlinear, lambda: fem.lagrange(quarter_ring(2), 2)),
        slow(rubber, lambda: fem.lagrange(MESH, components=2)),
        slow(stokes, lambda: fem.lagrange(MESH, 2, components=2)),
    ],
)
def test_both_drivers_give_the_same_results(job, make):
    V = make()
    by_numpy, by_jax = job(V), jax.jit(lambda: job(V))()
    for ours, theirs in zip(*map(jax.tree.leaves, (by_numpy, by_jax)), strict=True):
        assert isinstance(ours, jax.Array) and (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        close(ours, theirs, 0, 1e-10 * np.abs(theirs).max())


def test_float32_stays_float32(request):
    exact = scalar_results(fem.lagrange(MESH, 2))
    request.getfixturevalue("float32")
    for single, double in zip(scalar_results(fem.lagrange(MESH, 2)), map(np.asarray, exact)):
        assert single.dtype == np.float32
        close(single, double, 0, 1e-5 * np.abs(double).max())


@pytest.mark.every_jax
@pytest.mark.parametrize("job", [scalar_results, nonlinear])
def test_a_further_mesh_compiles_nothing(job):
    job(unit_space("triangle", 9))
    with compilations() as seen:
        for n in (10, 11, 12):
            job(unit_space("triangle", n))
    assert seen == []
    with compilations() as seen:
        jax.jit(lambda x: x + 1)(1.0)
    assert len(seen) == 1


@pytest.mark.every_jax
def test_only_the_latest_programs_are_kept():
    """A program lives for as long as its function does, and that holds its static arguments."""

    class Marker:
        pass

    function, first = drivers.compiled(lambda x, marker: x), Marker()
    alive = weakref.ref(first)
    function(1.0, marker=first)
    del first
    gc.collect()
    assert alive() is not None
    for _ in range(drivers.MAX_PROGRAMS):
        jax.eval_shape(lambda: function(1.0, marker=Marker()))
    gc.collect()
    assert alive() is None


@pytest.mark.every_jax
def test_a_new_space_drops_the_traces_once_they_are_many_but_not_users_programs(monkeypatch):
    traced = []
    part, users = drivers.traced_once(lambda x: traced.append("part")), jax.jit(lambda x: traced.append("user") or x)

    def run(limit):
        monkeypatch.setattr(drivers, "MAX_TRACES", limit)
        unit_space("line", 2)
        users(1.0)
        jax.eval_shape(lambda: part(1.0))
        return traced.count("part"), traced.count("user")

    assert run(10**9) == run(10**9) == (1, 1)
    with compilations() as seen:
        assert run(0) == (2, 1)
    assert seen == []


def test_further_meshes_leave_nothing_behind():
    def held_after(rows):
        for columns in range(2, 22):
            V = fem.lagrange(fem.rectangle((0, 0), (1, 1), (rows, columns)))
            fem.evaluate(V, fem.solve(V, p=lambda x: 1 + x[0], f=1.0, bcs=HELD), (0.3, 0.4))
        gc.collect()
        ours = sum(str(type(each).__module__).startswith("jaxfem") for each in gc.get_objects())
        return np.array([ours, len(jax.live_arrays())])

    before = held_after(3)
    assert (held_after(4) <= before).all()
