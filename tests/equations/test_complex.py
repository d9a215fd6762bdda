"""Complex coefficients, conditions, forms and data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import hankel1
from support import HELD, close, shaken, shuffled, slope, slow, unit_mesh

import jaxfem as fem
from jaxfem.base.pytree import replace
from jaxfem.host import sparse_factors
from jaxfem.solvers import presets

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ROD, ROUGH = fem.interval(0, 20, 40), shuffled(shaken(unit_mesh("triangle", 4)))
PLATE, WARM = fem.lagrange(ROUGH, 2), {"left": fem.Dirichlet(1.0)}


@pytest.mark.parametrize("V", [fem.lagrange(ROD, 6), fem.discontinuous(ROD, 6)], ids=repr)
def test_a_thermal_wave_and_what_is_read_from_it(V):
    k, terms = (1 + 1j) * 1.5**0.5, {"q": 3j, "bcs": WARM}
    u = fem.solve(V, **terms)
    close(u, np.exp(-k * V.points), 0, 1e-8)
    assert fem.error(V, u, lambda x: jnp.exp(-k * x), "H1") < 1e-6
    close([fem.evaluate(V, u, 1.2), fem.gradient(V, u, 1.2)], np.array([1, -k]) * np.exp(-1.2 * k), 1e-6)
    close([fem.flux(V, u, "left", **terms), 1 / fem.integrate(V, u)], k)
    close(fem.project(V, fem.Nodal(u)), u, 0, 1e-12)
    close(fem.solve_form(V, lambda u, du, x: (3j * u, du), bcs=WARM) if V.element.continuous else u, u, 0, 1e-12)


def test_a_point_source_radiates_through_an_absorbing_layer():
    def stretch(x):
        return 1 + 12j * jnp.maximum(jnp.abs(x) - 1, 0) ** 2 / 0.5**2 / 2

    V, k = fem.lagrange(fem.rectangle((-1.5, -1.5), (1.5, 1.5), (18, 18), "quadrilateral"), 4), 8.0
    terms = {"p": lambda x: jnp.diag(stretch(x)[::-1] / stretch(x)), "q": lambda x: -(k**2) * stretch(x).prod()}
    u, x = fem.solve(V, **terms, f=fem.PointSources([0, 0], 1.0), bcs=HELD), np.array([[0.6, 0.1], [-0.5, 0.8]])
    close(fem.evaluate(V, u, x), 0.25j * hankel1(0, k * np.linalg.norm(x, axis=1)), 5e-4)


def test_a_damped_wave_agrees_with_scikit_fem():
    import skfem
    from skfem.helpers import dot, grad

    mesh = skfem.MeshTri(ROUGH.points.T.copy(), ROUGH.cells.T.copy())
    basis = skfem.Basis(mesh, skfem.ElementTriP2())
    edge = basis.boundary(mesh.facets_satisfying(lambda x: x[0] == 1))
    A = skfem.BilinearForm(lambda u, v, _: (1 + 0.1j) * dot(grad(u), grad(v)) - 30 * u * v, dtype=complex).assemble(
        basis
    )
    A += skfem.BilinearForm(lambda u, v, _: -5j * u * v, dtype=complex).assemble(edge)
    b = skfem.LinearForm(lambda v, at: 1j * at.x[1] * v, dtype=complex).assemble(basis)
    held = basis.get_dofs(lambda x: x[0] == 0)
    theirs = skfem.solve(*skfem.condense(A, b, x=np.full(basis.N, 2 - 1j), D=held))[: len(ROUGH.points)]
    bcs = {"left": fem.Dirichlet(2 - 1j), "right": fem.Robin(-5j, 0.0)}
    close(fem.solve(PLATE, p=1 + 0.1j, q=-30.0, f=lambda x: 1j * x[1], bcs=bcs)[: len(theirs)], theirs)


def test_a_mean_electrodes_and_one_component_may_be_complex():
    x, p = PLATE.points[:, 0], 2 + 1j
    bcs = {"left": fem.Electrode(-1j), "right": fem.Electrode(1j, 0.5 - 0.2j)}
    u = fem.solve(PLATE, p=p, bcs=bcs, mean=3j)
    close(u, 3j + 1j * (x - 0.5) / p)
    close(fem.potentials(PLATE, u, bcs)["right"], 3j + 0.5j / p + 1j * (0.5 - 0.2j))
    close(fem.flux(PLATE, u, "right", p=p, bcs=bcs), 1j)
    with pytest.warns(UserWarning, match="out of balance"):
        close(fem.solve(PLATE, f=2j, mean=0.0, return_info=True)[1].multiplier, 2j)
    V = fem.lagrange(ROUGH, components=2)
    bcs = {"left": fem.Dirichlet(0.0), "right": fem.Dirichlet(1j, component=1)}
    close(fem.solve(V, bcs=bcs), V.points[:, :1] * [0, 1j], 0, 1e-13)


def test_a_form_that_is_not_holomorphic_is_solved():
    def exact(x):
        return (1 + 2j) * x[0] + x[1] ** 2

    def kerr(u, du, x):
        return jnp.abs(u) ** 2 * u + 1j * jnp.conj(u), du

    u = fem.solve_form(PLATE, kerr, f=lambda x: kerr(exact(x), 0, x)[0] - 2, bcs={"boundary": fem.Dirichlet(exact)})
    assert fem.error(PLATE, u, exact) < 1e-12


@pytest.mark.parametrize("V", [{"u": PLATE}, {"u": PLATE, "w": fem.discontinuous(ROUGH)}], ids=len)
def test_complex_factors_give_what_real_ones_do(V, monkeypatch):
    def form(u, du, x):
        return {name: (2 + 1j) * own + 0.5j * u["u"] ** 2 + du["u"][0] for name, own in u.items()}, {"u": du["u"]}

    made, plain = [], sparse_factors.as_complex
    monkeypatch.setattr(sparse_factors, "as_complex", lambda *parts: made.append(plain(*parts)) or made[-1])
    quick = fem.solve_form(V, form, f={"u": 1.0})
    assert made and None not in made
    monkeypatch.setattr(sparse_factors, "as_complex", lambda *_: None)
    close(fem.solve_form(V, form, f={"u": 1.0 + 1e-14})["u"], quick["u"])


@pytest.mark.slow
@pytest.mark.parametrize("V", [fem.lagrange(ROUGH), fem.discontinuous(ROUGH, 1)], ids=repr)
def test_assemble_gives_a_complex_matrix_or_refuses(V):
    terms = {"p": 1 + 1j, "q": lambda x: 2j * x[0], "f": 1.0, "bcs": {"left": fem.Dirichlet(1j)}}
    A, b = fem.assemble(V, **terms)
    close(A.todense(), A.todense().T, 0, 1e-12)
    close(np.linalg.solve(A.todense(), b), fem.solve(V, **terms))
    if V.element.continuous:
        with pytest.raises(ValueError, match="not holomorphic"):
            fem.assemble(V, form=lambda u, du, x: (1j * jnp.conj(u), du))


@pytest.mark.parametrize("solver", [slow(None), slow("gmres")])
def test_a_sweep_is_a_vmap_and_has_the_gradient_of_finite_differences(solver):
    def loss(omega, solver=None):
        u = fem.solve(PLATE, p=1 + 0.1j * omega, q=-(omega**2), f=1j * omega, bcs=WARM, solver=solver)
        return (jnp.abs(u - 1j) ** 2).sum()

    omegas = np.array([1.0, 4.0])
    program = jax.jit(jax.vmap(jax.value_and_grad(lambda omega: loss(omega, solver)))).lower(omegas)
    assert ("callback" in program.as_text()) == (solver is None)
    close(np.transpose(program.compile()(omegas)), [(loss(omega), slope(loss, omega)) for omega in omegas], 1e-7)


@pytest.mark.slow
def test_a_complex_argument_has_its_gradient_by_jaxs_convention():
    def loss(z):
        terms = {"bcs": {"left": fem.Dirichlet(z)}}
        return fem.solve_form(PLATE, lambda u, du, x: (z * jnp.abs(u) ** 2 * u, du), **terms).imag.sum()

    z = 1 + 0.5j
    close(jax.jit(jax.grad(loss))(z), slope(loss, z) - 1j * slope(lambda t: loss(z + 1j * t), 0), 1e-7)


@pytest.mark.slow
def test_a_wave_function_turns_in_time():
    V = fem.lagrange(fem.interval(0, np.pi, 6), 4)
    u = fem.evolve(V, jnp.sin, np.linspace(0, 1, 101), capacity=-1j, bcs=HELD, method="midpoint")
    close(u[-1], np.exp(-1j) * np.sin(V.points), 0, 2e-5)


def test_both_parts_of_complex_data_have_the_deviation():
    waves, data = np.exp(1j * np.arange(8.0)), np.ma.masked_array(2 * np.exp(1j * np.arange(8.0)), np.arange(8) == 3)
    for given, count in ((data.data, 8), (data, 7)):
        found = fem.least_squares(lambda a: a * waves, 1.0, given, std=0.1)
        close([found.params, found.std], [2, 0.1 / count**0.5])
        close(found.predicted, data.data)
        assert f"on {2 * count} data" in repr(found)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fem.eigenmodes(PLATE, 2, q=1j), "real problems only"),
        (lambda: fem.least_squares(lambda a: a * 1j * np.ones(3), 1.0, np.ones(3)), "is real, but"),
        (lambda: fem.least_squares(lambda a: a * np.ones(3), 1j, np.ones(3)), "must be real"),
        (lambda: fem.estimate_error(PLATE, PLATE.points[:, 0], q=1j), "must be real"),
        (lambda: fem.move(PLATE, 1j * ROUGH.points), "must be real"),
    ],
)
def test_what_must_be_real_says_so(call, message):
    with pytest.raises(TypeError, match=message):
        call()


@pytest.mark.parametrize("q", [1e-9j, 1e6j])
def test_a_matrix_that_only_its_imaginary_part_makes_regular_is_solved(q):
    close(fem.solve(PLATE, q=q, f=1.0), 1 / q)
    V, terms = fem.nedelec(ROUGH), {"f": [q, 0], "bcs": {"boundary": fem.Dirichlet([1.0, 0])}}
    u = fem.solve_form(V, lambda u, du, x: (q * u, du - du.T), **terms)
    assert fem.error(V, u, [1.0, 0]) < 1e-13 / min(abs(q), 1)


def test_a_complex_singular_system_is_refused():
    with pytest.raises(fem.SolveError, match="singular"):
        fem.solve_form(fem.nedelec(ROUGH), lambda u, du, x: (0.0, (1 + 1j) * (du - du.T)), f=[1.0, 0], bcs=HELD)


def test_a_study_of_convergence_takes_complex_and_discontinuous_problems():
    for space in (fem.lagrange, fem.discontinuous):
        spaces = [space(unit_mesh("line", n), 2) for n in (8, 16)]
        close(fem.convergence(spaces, lambda x: jnp.exp(2j * x), q=1j).orders["L2"], 3, 0, 0.1)


@pytest.mark.slow
def test_multigrid_serves_a_thermal_wave_at_any_frequency(monkeypatch):
    monkeypatch.setitem(presets.IN_TRACE, "gmres", replace(presets.IN_TRACE["gmres"], budget=0))
    V, counts = fem.lagrange(unit_mesh("triangle", 32)), []
    for q in (1j, -1e3j, 1e6j):
        u, info = fem.solve(V, q=q, bcs=WARM, solver="gmres", return_info=True)
        close(u, fem.solve(V, q=q, bcs=WARM), 0, 1e-10)
        counts.append(int(info.iterations))
    assert max(counts) < 2 * min(counts)


@pytest.mark.parametrize("law", [fem.plane_stress, fem.plane_strain])
def test_a_complex_modulus_makes_the_strain_lag(law):
    V, bcs = fem.lagrange(ROUGH, components=2), {"left": fem.Dirichlet(0.0), "right": fem.Neumann([1.0, 0])}
    u = fem.solve_form(V, law, coefficients={"E": 2 + 1j, "nu": 0.0}, bcs=bcs)
    close(u, V.points * [1, 0] / (2 + 1j), 0, 1e-13)
    close(fem.von_mises(np.diag([3 + 4j, 0])), 5)
