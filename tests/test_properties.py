"""Seeded property tests over random meshes, coefficients and conditions.

The degree and the kinds of condition change with the cell type. All else is traced, so the examples share one program.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DIRECT, close, scrambled, shaken, slow, unit_mesh

import jaxfem as fem

DEGREES = {"line": 3, "triangle": 3, "quadrilateral": 2, "tetrahedron": 2, "hexahedron": 1}
KINDS = dict(zip(DEGREES, itertools.permutations(["dirichlet", "robin", "neumann"])))


def for_random_problems(*cell_types):
    def decorate(check):
        @pytest.mark.parametrize("cell_type", ["line", *map(slow, cell_types)])
        @settings(max_examples=10)
        @given(seed=st.integers(0, 1000))
        def test(cell_type, seed):
            check(cell_type, seed)

        return test

    return decorate


@functools.cache
def space(cell_type, renumbered):
    mesh = unit_mesh(cell_type, 2)
    return fem.lagrange(scrambled(mesh, 1) if renumbered else mesh, DEGREES[cell_type])


def draw(cell_type, seed, renumbered):
    """A space on shaken points, which are the same however they are numbered, and the numbers of a problem."""
    V, plain = space(cell_type, renumbered), unit_mesh(cell_type, 2)
    same = (V.mesh.points[:, None] == plain.points).all(2).argmax(1)
    return V, shaken(plain, seed).points[same], np.random.default_rng(seed).uniform(0.2, 1, (3, V.dim))


def random_problem(V, numbers):
    """A polynomial of the degree, and terms for which it is the solution."""
    (a, b, c), kinds = numbers, KINDS[V.mesh.cell_type]

    def exact(x):
        return (jnp.sum(a * x) - 0.5) ** V.degree + jnp.sum(b * x)

    def p(x):
        return 1 + jnp.sum(c * x)

    def flow(alpha):
        return fem.WithNormal(lambda x, n: p(x) * jnp.sum(jax.grad(exact)(x) * n) + alpha * exact(x))

    conditions = {
        "dirichlet": fem.Dirichlet(exact),
        "neumann": fem.Neumann(flow(0)),
        "robin": fem.Robin(b[0], flow(b[0])),
    }
    bcs = {name: conditions[kinds[k % 3]] for k, name in enumerate(list(V.mesh.boundaries)[:-1])}
    f, rule = fem.manufacture(exact, p, c[0]), fem.gauss(V.degree + 2)
    return exact, {"p": p, "q": c[0], "f": f, "bcs": bcs, "quadrature": rule}


def measure(V, points, numbers):
    V = fem.move(V, points)
    exact, terms = random_problem(V, numbers)
    u = fem.solve(V, **terms, **(DIRECT if V.dim == 3 else {}))
    source = fem.integrate(V, u, lambda u, du, x: terms["q"] * u - terms["f"](x), quadrature=terms["quadrature"])
    A, outflow = fem.assemble(V, **terms)[0].todense(), fem.flux(V, u, "boundary", **terms)
    return u, jax.vmap(exact)(V.points), A, outflow, source


# Each dimension is compiled once, and NumPy drives the other cell types.
MEASURES = dict.fromkeys(DEGREES, jax.jit(measure)) | dict.fromkeys(["quadrilateral", "hexahedron"], measure)


@for_random_problems("triangle", "quadrilateral", "tetrahedron", "hexahedron")
def test_polynomials_are_reproduced_matrices_are_symmetric_and_fluxes_balance(cell_type, seed):
    u, exact, A, outflow, source = MEASURES[cell_type](*draw(cell_type, seed, renumbered=True))
    close(u, exact, 0, 1e-10)
    close(A, A.T, 0, 1e-14)
    close(outflow, source, 0, 1e-10)


def energy(p, V, points, numbers):
    V = fem.move(V, points)
    terms = random_problem(V, numbers)[1]
    u = fem.solve(V, **terms | {"p": fem.PerCell(p)}, **DIRECT)
    return fem.integrate(V, u, lambda u, du, x: u**2, quadrature=terms["quadrature"])


forward = jax.jit(lambda p, direction, *rest: jax.jvp(lambda p: energy(p, *rest), (p,), (direction,)))
reverse = jax.jit(jax.value_and_grad(energy))


@for_random_problems("triangle", "hexahedron")
def test_renumbering_changes_nothing_and_forward_and_reverse_derivatives_agree(cell_type, seed):
    p, direction = np.random.default_rng(seed).uniform(1, 2, (2, space(cell_type, False).n_cells))
    value, gradient = reverse(p, *draw(cell_type, seed, renumbered=True))
    close([value, gradient @ direction], forward(p, direction, *draw(cell_type, seed, renumbered=False)), 1e-9)
