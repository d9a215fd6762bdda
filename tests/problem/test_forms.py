"""Weak forms in `assemble` and `flux`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SQUARE, close, scrambled, shaken, slow, unit_mesh, unit_space

import jaxfem as fem
from jaxfem.assembly.kernels import cell_stiffness
from jaxfem.reference.quadrature import cell_rule

STEEL = {"E": 200e9, "nu": 0.3}
PLATE = fem.lagrange(shaken(unit_mesh("triangle", 4)), 2, components=2)


@pytest.mark.parametrize(("cell_type", "degree"), [("triangle", 1), ("quadrilateral", 2), slow("tetrahedron", 2)])
def test_the_fast_tangent_of_p_and_q_is_the_plain_einsum(cell_type, degree):
    V, rule = fem.lagrange(scrambled(shaken(unit_mesh(cell_type, 2))), degree), fem.gauss(3)
    (xi, weights), corners = cell_rule(rule, V.mesh.cell), V.mesh.points[V.mesh.cells]
    basis, skew = V.element.values(xi), np.eye(V.dim) + np.eye(V.dim, k=1)
    for tensor in (None, skew):
        expected = []
        for x, own in zip(V.mesh.geometry.values(xi) @ corners, corners):
            jacobians = np.einsum("aqk,kd->qda", V.mesh.geometry.gradients(xi), own)
            gradients = np.einsum("aqi,qad->qid", V.element.gradients(xi), np.linalg.inv(jacobians))
            p, dx = (
                (1 + x[:, :1, None]) * (np.eye(V.dim) if tensor is None else tensor),
                weights * abs(np.linalg.det(jacobians)),
            )
            expected.append(cell_stiffness(gradients, p, dx) + np.einsum("q,qi,qj->ij", dx * x[:, 1], basis, basis))
        terms = {"p": lambda x, tensor=tensor: (1 + x[0]) * (1 if tensor is None else tensor), "q": lambda x: x[1]}
        close(jax.jit(lambda terms=terms: fem.element_matrices(V, **terms, quadrature=rule))(), expected, 0, 1e-13)


@pytest.mark.slow
def test_a_form_for_p_and_q_gives_their_system_and_their_fluxes():
    bcs = {"left": fem.Dirichlet(lambda x: x[1]), "bottom": fem.Dirichlet(0.0), "right": fem.Robin(2.0, 1.0)}
    as_flux = bcs | {"right": fem.Flux(lambda u, x, n: 1 - 2 * u)}
    terms = {"p": lambda x: 1 + x[0], "q": 3.0}

    def results(**terms):
        A, b = jax.jit(lambda f: fem.assemble(SQUARE, f=f, **terms))(1.0)
        u = np.linalg.solve(A.todense(), b)
        return A.todense(), b, [fem.flux(SQUARE, u, name, f=1.0, **terms) for name in bcs]

    by_form = results(form=lambda u, du, x, p, q: (q * u, p * du), coefficients=terms, bcs=as_flux)
    for found, expected in zip(by_form, results(**terms, bcs=bcs)):
        close(found, expected, 0, 1e-12)


def test_newtons_method_by_hand_reaches_bratus_value():
    V = unit_space("line", 40, 3)
    u = 0.1 + np.zeros(V.n_dofs)
    for _ in range(4):
        A, b = fem.assemble(V, form=lambda u, du, x: (-jnp.exp(u), du), u=u, bcs={"boundary": fem.Dirichlet(0.0)})
        u = u + np.linalg.solve(A.todense(), b)
    close(u[[0, 60]], [0, 0.14053921440], 0, 1e-10)


@pytest.mark.parametrize("form", [fem.plane_stress, slow(fem.neo_hookean)])
def test_reactions_balance_the_load_to_round_off(form):
    bcs = {"left": fem.Dirichlet(0.0), "bottom": fem.Dirichlet(0.0, component=1), "right": fem.Neumann([3e9, -1e9])}
    terms = {"coefficients": STEEL, "f": [np.array([0, -2e9]), fem.PointSources([0.3, 0.4], [5e8, 0])], "bcs": bcs}
    u = fem.solve_form(PLATE, form, **terms, solver="direct")
    left, bottom, right, top = (fem.flux(PLATE, u, name, form=form, **terms) for name in (*bcs, "top"))
    close(np.array([left + bottom, right, top]) / 1e9, [[-3.5, 3], [3, -1], [0, 0]], 0, 1e-12)
    assert abs(bottom[0]) < 1e-3


@pytest.mark.slow
def test_each_support_of_a_stretched_plate_gets_its_own_force():
    u = PLATE.points * [1e-3, -3e-4]
    terms = {"form": fem.plane_stress, "coefficients": STEEL, "bcs": {"boundary": fem.Dirichlet(fem.Nodal(u))}}
    forces = np.array([fem.flux(PLATE, u, name, **terms) for name in ("left", "right", "top")])
    close(forces / 2e8, [[-1, 0], [1, 0], [0, 0]], 0, 1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"form": lambda u, du, x: (0.0, du), "p": 2.0}, "takes the place of p and q"),
        ({"form": lambda u, du, x: (0.0, du), "q": 0.0}, "takes the place of p and q"),
        ({"coefficients": {"k": 1.0}}, "Pass form="),
        ({"bcs": {"left": fem.Flux(lambda u, x, n: u)}}, "is a Flux"),
        ({"form": 1.0}, "must be a function"),
    ],
)
def test_a_form_is_never_mixed_with_p_and_q(arguments, message):
    u = np.zeros(SQUARE.n_dofs)
    for call in (fem.assemble, lambda V, **k: fem.flux(V, u, "left", **k), lambda V, **k: fem.eigenmodes(V, 1, **k)):
        with pytest.raises(TypeError, match=message):
            call(SQUARE, **arguments)
    with pytest.raises(TypeError, match=message):
        fem.evolve(SQUARE, u, [0, 1], **arguments)
