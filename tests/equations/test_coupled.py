"""Several fields on one mesh."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, scrambled, shaken, slope, slow, unit_mesh

import jaxfem as fem
from jaxfem.base.pytree import replace
from jaxfem.solvers import presets

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RATE = 20 - np.sqrt(400 + 4 * np.pi**2)
SQUARE = shaken(unit_mesh("triangle", 6))
STILL, LID = fem.Dirichlet(0.0), fem.Dirichlet(lambda x: jnp.array([4 * x[0] * (1 - x[0]), 0.0]))
CAVITY = {"v": {"boundary": STILL, "top": LID}}


def taylor_hood(mesh, degree=2, **options):
    return {
        "v": fem.lagrange(mesh, degree, components=mesh.dim, **options),
        "p": fem.lagrange(mesh, degree - 1, **options),
    }


FLOW = taylor_hood(SQUARE)


def stokes(u, du, x, viscosity=1.0):
    return {"p": jnp.trace(du["v"])}, {"v": viscosity * du["v"] - u["p"] * jnp.eye(len(x))}


def navier_stokes(u, du, x, viscosity):
    s, F = stokes(u, du, x, viscosity)
    return s | {"v": du["v"] @ u["v"]}, F


def kovasznay(x):
    wave = jnp.exp(RATE * x[0])
    return jnp.array([1 - wave * jnp.cos(2 * np.pi * x[1]), RATE * wave * jnp.sin(2 * np.pi * x[1]) / (2 * np.pi)])


@pytest.mark.slow
def test_kovasznays_flow_converges_at_the_optimal_orders():
    mean, errors = -(np.exp(2 * RATE) - np.exp(-RATE)) / (6 * RATE), []
    for n in (12, 24):
        V = taylor_hood(scrambled(fem.rectangle((-0.5, -0.5), (1, 1.5), (n, n))))
        bcs = {"v": {"boundary": fem.Dirichlet(kovasznay)}}
        u = fem.solve_form(V, navier_stokes, coefficients={"viscosity": 1 / 40}, bcs=bcs, mean={"p": mean})
        errors += [[fem.error(V["v"], u["v"], kovasznay, norm) for norm in ("L2", "H1")]]
        errors[-1] += [fem.error(V["p"], u["p"], lambda x: -jnp.exp(2 * RATE * x[0]) / 2)]
    orders = np.log2(np.divide(*errors))
    close(orders[:2], [3, 2], 0, 0.2)
    assert orders[2] > 1.8


def test_stokes_agrees_with_scikit_fem():
    import skfem
    from skfem.helpers import ddot, div, grad

    mesh = skfem.MeshTri(SQUARE.points.T.copy(), SQUARE.cells.T.copy())
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()) * skfem.ElementTriP1(), intorder=4)
    A = skfem.BilinearForm(lambda v, p, w, q, _: 3 * ddot(grad(v), grad(w)) - p * div(w) + q * div(v)).assemble(basis)
    b = skfem.LinearForm(lambda w, q, at: at.x[0] * w[1] + w[0]).assemble(basis)
    walls = basis.get_dofs(mesh.facets_satisfying(lambda x: x[0] < 1, boundaries_only=True)).all(["u^1^1", "u^2^1"])
    (v, velocities), (p, _) = basis.split(skfem.solve(*skfem.condense(A, b, D=walls)))
    arguments = {
        "f": {"v": lambda x: jnp.array([1, x[0]])},
        "bcs": {"v": dict.fromkeys(("left", "top", "bottom"), STILL)},
    }
    u = fem.solve_form(FLOW, stokes, coefficients={"viscosity": 3.0}, **arguments)
    close(u["p"], p, 0, 1e-12)
    close(u["v"][: len(p)], v[velocities.nodal_dofs].T, 0, 1e-14)


@pytest.mark.parametrize(("cell_type", "degree"), [slow("tetrahedron", 3), slow("hexahedron", 2)])
def test_a_polynomial_flow_is_exact_in_3d(cell_type, degree):
    V = taylor_hood(scrambled(unit_mesh(cell_type, 2)), degree)

    def velocity(x):
        return jnp.array([x[1] ** 2, x[2] ** 2, x[0] ** 2])

    arguments = {"f": {"v": jnp.array([-1.0, 0, -2])}, "bcs": {"v": {"boundary": fem.Dirichlet(velocity)}}}
    u = fem.solve_form(V, stokes, **arguments, mean={"p": 1.5})
    close(u["v"], jax.vmap(velocity)(V["v"].points), 0, 1e-12)
    close(u["p"], V["p"].points @ np.array([1, 2, 0]), 0, 1e-10)


def test_fluxes_and_integrals_of_a_channel_flow():
    inlet = fem.Dirichlet(lambda x: jnp.array([x[1] * (1 - x[1]), 0]))
    terms = {"coefficients": {"viscosity": 3.0}, "bcs": {"v": {"left": inlet, "top": STILL, "bottom": STILL}}}
    u = fem.solve_form(FLOW, stokes, **terms)
    close(u["p"], 6 * (1 - FLOW["p"].points[:, 0]), 0, 1e-11)
    force = fem.flux(FLOW, u, "bottom", form=stokes, **terms)
    close(force["v"], [-3, 3])
    assert force["p"] == 0
    close(fem.integrate(FLOW, u, lambda u, du, x: u["v"][0] * u["p"], over="left"), 1)
    close(fem.integrate(FLOW, u)["p"], 3)


@pytest.mark.parametrize(("viscosity", "weight"), [(1e-3, 1e4), (1e21, 3e4), (1e-9, 0)])
def test_a_slow_flow_converges_whatever_its_units_and_pressure(viscosity, weight):
    def flow(viscosity, speed, weight):
        def scaled(u, du, x, viscosity, density):
            s, F = stokes(u, du, x, viscosity)
            return s | {"v": density * du["v"] @ u["v"]}, F

        bcs = {"v": {"boundary": STILL, "top": fem.Dirichlet(lambda x: speed * LID.value(x))}}
        material = {"viscosity": viscosity, "density": 80 * viscosity / speed}
        return fem.solve_form(
            FLOW, scaled, coefficients=material, f={"v": jnp.array([0, -weight])}, bcs=bcs, mean={"p": 0}
        )

    # One rounding of the pressure drives a flow of this size.
    rounding = np.finfo(float).eps * weight / viscosity
    close(flow(viscosity, 1e-3, weight)["v"], 1e-3 * flow(1.0, 1.0, 0.0)["v"], 0, 1e-13 + rounding)


def test_water_at_rest_has_only_its_weight():
    u = fem.solve_form(
        FLOW,
        navier_stokes,
        coefficients={"viscosity": 1e-3},
        f={"v": jnp.array([0, -1e4])},
        bcs={"v": {"boundary": STILL}},
        mean={"p": 5e3},
    )
    close(u["p"], 1e4 * (1 - FLOW["p"].points[:, 1]), 0, 1e-8)
    close(u["v"], 0, 0, 1e-9)


@pytest.mark.parametrize("double", [True, slow(False)])
def test_a_pressure_that_nothing_fixes_and_an_unstable_pair_are_named(double):
    with jax.enable_x64(double):
        with pytest.raises(fem.SolveError, match="nothing fixes the field 'p'.*mean="):
            fem.solve_form(FLOW, stokes, bcs=CAVITY)
        mesh = unit_mesh("quadrilateral", 6)
        equal = {"v": fem.lagrange(mesh, components=2), "p": fem.lagrange(mesh)}
        for bcs in (CAVITY, {"v": {"boundary": STILL}}):
            with pytest.raises(fem.SolveError, match="'p' has a pattern.*unstable"):
                fem.solve_form(equal, stokes, bcs=bcs, mean={"p": 0.0})


def test_a_mean_that_the_flow_cannot_have_warns():
    inlet = {"v": {"left": fem.Dirichlet(lambda x: jnp.array([x[1] * (1 - x[1]), 0])), "top": STILL, "bottom": STILL}}
    for bcs in (inlet, {"v": inlet["v"] | {"right": STILL}}):
        with pytest.warns(UserWarning, match="as much must leave as enters"):
            fem.solve_form(FLOW, stokes, bcs=bcs, mean={"p": 0.98})


@pytest.mark.slow
def test_a_flow_compiles_batches_and_differentiates_twice():
    def energy(viscosity, V=FLOW):
        u = fem.solve_form(V, navier_stokes, coefficients={"viscosity": viscosity}, bcs=CAVITY, mean={"p": viscosity})
        return fem.integrate(V, u, lambda u, du, x: u["v"] @ u["v"] + u["p"] ** 2)

    def derivatives(viscosity, V):
        return jnp.array(jax.jvp(lambda viscosity: jax.value_and_grad(energy)(viscosity, V), (viscosity,), (1.0,)))

    batched, step = jax.jit(jax.vmap(derivatives, (0, None))), 1e-5
    found = batched(jnp.append(0.05 + step * jnp.arange(-2, 3), np.nan), FLOW)
    assert np.isnan(found[-1]).all()
    close(found[2, :, 1], slope(lambda at: found[round(at / step) + 2, 0], 0, step), 1e-7)


@pytest.mark.parametrize("solver", [None, slow("auto")])
def test_a_heated_bar_in_pascals_and_kelvins(solver):
    mesh = fem.interval(0, 2, 5)
    V = {"u": fem.lagrange(mesh, 3), "T": fem.lagrange(mesh, 2)}

    def form(u, du, x):
        return {}, {"u": 2e11 * (du["u"] - 1e-5 * (u["T"] - 300)), "T": 50 * du["T"]}

    spring = fem.Flux(lambda u, x, n: -1e11 * u["u"] * n)
    bcs = {"u": {"left": STILL, "right": spring}, "T": {"left": fem.Dirichlet(300.0), "right": fem.Robin(25.0, 7500.0)}}
    terms = {"f": {"T": 600.0}, "bcs": bcs}
    u, x = fem.solve_form(V, form, **terms, solver=solver), V["u"].points
    close(u["T"], 300 + 18 * V["T"].points - 6 * V["T"].points ** 2)
    close(u["u"], 1e-5 * (9 * x**2 - 2 * x**3 - 5 * x), 1e-9, 1e-16)
    for side, expected in (("left", {"u": 1e7, "T": -900}), ("right", {"u": -1e7, "T": -300})):
        assert fem.flux(V, u, side, form=form, **terms) == pytest.approx(expected, 1e-9)


def terzaghi(z, t):
    k = np.arange(1, 400, 2)[:, None] * np.pi / 2
    return (2 / k * np.sin(k * z) * np.exp(-(k**2) * t)).sum(0)


@pytest.mark.slow
def test_terzaghis_column_consolidates_as_its_series_says():
    modulus, mesh, times = 1e9, fem.interval(0, 1, 40), 0.5 * np.linspace(0, 1, 101) ** 2
    V = {"w": fem.lagrange(mesh, 2), "p": fem.lagrange(mesh)}

    def biot(u, du, x, mobility):
        return {}, {"w": modulus * du["w"] - u["p"], "p": mobility * du["p"]}

    @jax.jit
    def history(diffusivity):
        bcs = {"w": {"left": fem.Neumann(1e3), "right": STILL}, "p": {"left": STILL}}
        terms = {"coefficients": {"mobility": diffusivity / modulus}, "capacity": lambda u, du, x, **_: {"p": du["w"]}}
        return fem.evolve(V, 0.0, times, form=biot, bcs=bcs, at=[0.125, 0.5], **terms)

    u = history(1.0)
    close(u["p"], [1e3 * terzaghi(V["p"].points, t) for t in (0.125, 0.5)], 0, 0.3)
    close(u["w"][1, 0] * modulus, 1e3 * (1 - terzaghi(np.linspace(0.0005, 0.9995, 1000), 0.5).mean()), 2e-4)
    close(jax.grad(lambda c: history(c)["p"][1, -1])(1.0), slope(lambda c: history(c)["p"][1, -1], 1.0, 1e-3), 1e-7)


@pytest.mark.slow
def test_species_react_by_their_closed_form():
    V = {"a": FLOW["p"], "b": fem.lagrange(SQUARE, 2)}

    def form(u, du, x):
        return {"a": u["a"] ** 2, "b": -(u["a"] ** 2)}, du

    u = fem.evolve(V, {"a": 1.0}, np.linspace(0, 1, 41), form=form, capacity={"a": 1.0, "b": 2.0})
    close(u["a"][-1], 1 / 2, 1e-4)
    close(u["b"] * 2, np.broadcast_to(1 - u["a"][:, :1], u["b"].shape), 0, 1e-11)


@pytest.mark.parametrize(("form", "double"), [slow(navier_stokes, True), slow(stokes, False)])
def test_a_periodic_vortex_decays_at_its_rate(form, double):
    def vortex(x):
        return jnp.array([jnp.sin(x[0]) * jnp.cos(x[1]), -jnp.cos(x[0]) * jnp.sin(x[1])])

    with jax.enable_x64(double):
        V = taylor_hood(
            fem.rectangle((0, 0), (2 * np.pi,) * 2, (16, 16)), periodic=[("left", "right"), ("bottom", "top")]
        )
        terms = {"coefficients": {"viscosity": 0.25}, "capacity": {"v": 1.0}, "mean": {"p": 2.0}}
        u = fem.evolve(V, {"v": vortex}, np.linspace(0, 1, 11), form=form, at=1.0, **terms)
        close(u["v"], np.exp(-0.5) * jax.vmap(vortex)(V["v"].points), 0, 3e-3)
        close(u["p"], 2 + (form is navier_stokes) * np.exp(-1) / 4 * np.cos(2 * V["p"].points).sum(1), 0, 2e-2)


def test_the_fields_are_written_by_their_names(tmp_path):
    import meshio

    u = {"v": FLOW["v"].points, "p": FLOW["p"].points[:, 1]}
    for given in ({"u": u}, u):
        fem.write(tmp_path / "a.vtu", FLOW, **given)
        found = meshio.read(tmp_path / "a.vtu")
        close(found.point_data["v"], found.points, 0, 1e-14)
        close(found.point_data["p"], found.points[:, 1], 0, 1e-14)
    fem.write(tmp_path / "a.pvd", FLOW, u={name: np.stack([part, 2 * part]) for name, part in u.items()}, times=[0, 1])
    close(meshio.read(max(tmp_path.glob("*/*.vtu"))).point_data["p"], 2 * found.points[:, 1], 0, 1e-14)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fem.solve_form(FLOW, stokes, bcs={"boundary": STILL}), "bcs goes by field.*no field 'boundary'"),
        (lambda: fem.solve_form(FLOW, stokes, bcs=CAVITY, mean=0.0), "mean must be a Mapping"),
        (lambda: fem.solve_form(FLOW, stokes, bcs=CAVITY, mean={"v": 0.0}), "already fixed"),
        (lambda: fem.solve_form(FLOW, lambda u, du, x: ({"P": 0.0}, {})), "Did you mean 'p'"),
        (lambda: fem.solve_form(FLOW, lambda u, du, x: ({}, {"v": u["v"]})), r"F\['v'\] must have the shape"),
        (lambda: fem.solve_form(FLOW | {"p": fem.lagrange(unit_mesh("triangle", 3))}, stokes), "same mesh"),
        (lambda: fem.solve_form(FLOW | {"p": fem.lagrange(unit_mesh("triangle", 6))}, stokes), "move them all"),
        (lambda: fem.solve_form(FLOW, stokes, bcs={"p": {"left": fem.Electrode(1.0)}}), "single field"),
        (lambda: fem.evolve(FLOW, {}, [0, 1]), "needs a form"),
        (lambda: fem.evolve(FLOW, {}, [0, 1], form=stokes, capacity={"v": 1}, method="midpoint"), "oscillate"),
        (lambda: fem.evolve(FLOW, {}, [0, 1], form=stokes, mean={"p": 0}), "'p' has a capacity"),
        (lambda: fem.evolve(FLOW, {}, [0, 1], form=stokes, capacity=lambda u, du, x: {"p": u["p"] ** 2}), "linear"),
        (lambda: fem.integrate(FLOW, {"p": FLOW["p"].points[:, 0]}), "no values for the field 'v'"),
    ],
)
def test_mistakes_are_explained(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.slow
def test_each_set_of_like_fields_has_its_own_multigrid(monkeypatch):
    def form(u, du, x):
        reaction = 1e4 * (u["a"] - u["b"])
        return {"a": reaction, "b": -reaction, "c": -u["a"]}, du

    monkeypatch.setitem(presets.IN_TRACE, "gmres", replace(presets.IN_TRACE["gmres"], budget=0))
    mesh = unit_mesh("triangle", 24)
    V = dict.fromkeys("ab", fem.lagrange(mesh)) | {"c": fem.lagrange(mesh, 2)}
    terms = {"f": {"a": 1.0}, "bcs": {"a": {"left": STILL}, "c": {"top": fem.Robin(2.0, 1.0)}}}
    u, info = fem.solve_form(V, form, **terms, solver="gmres", return_info=True)
    close(u["c"], fem.solve_form(V, form, **terms)["c"])
    assert 10 < info.iterations < 200


@pytest.mark.slow
def test_a_flow_exports_with_a_solver_inside_the_trace():
    def pressure(viscosity, solver=None):
        terms = {"coefficients": {"viscosity": viscosity}, "bcs": CAVITY, "mean": {"p": 0.0}}
        return fem.solve_form(FLOW, stokes, **terms, solver=solver)["p"]

    exported = jax.export.export(jax.jit(lambda viscosity: pressure(viscosity, "gmres")))(2.0)
    close(exported.call(2.0), pressure(2.0), 0, 1e-10)


def test_a_part_need_be_named_only_on_the_mesh_of_the_finest_field():
    marked = fem.mark(SQUARE, {"end": lambda x: x[0] == 1})
    V, bcs = {"a": fem.lagrange(SQUARE), "b": fem.lagrange(marked, 2)}, {"b": {"end": fem.Robin(1.0, 3.0)}}
    u = fem.solve_form(V, lambda u, du, x: ({"a": u["a"] - u["b"]}, {"b": du["b"]}), bcs=bcs)
    close(u["a"], 3)
