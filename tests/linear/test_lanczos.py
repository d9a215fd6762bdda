"""The start that sparse factors give to LOBPCG."""

import jax
import numpy as np
import pytest
from support import HELD, close

import jaxfem as fem
from jaxfem.linear.lanczos import lanczos_start
from jaxfem.solvers.eigen import LANCZOS_UNKNOWNS

pytestmark = pytest.mark.every_jax
RANDOM = np.random.default_rng(0).normal(size=(12, 500))


def start_for(eigenvalues):
    return np.asarray(jax.jit(lambda: lanczos_start(lambda v: v / (2 * eigenvalues), lambda v: 2 * v, RANDOM, 6))())


def squares(count, cells):
    one = fem.rectangle((0, 0), (1, 1), cells, "quadrilateral")
    points = np.concatenate([one.points + np.array([2 * k, 0]) for k in range(count)])
    V = fem.lagrange(fem.Mesh(points, np.concatenate([one.cells + k * len(one.points) for k in range(count)])))
    assert V.n_dofs >= LANCZOS_UNKNOWNS
    cosines = np.cos(np.pi * np.arange(1, cells) / cells)
    along = 6 * cells**2 * (1 - cosines) / (2 + cosines)
    return V, np.sort(np.repeat(along + along[:, None], count))


def test_the_start_has_every_copy_of_a_repeated_eigenvalue():
    eigenvalues = np.concatenate([np.ones(6), np.arange(6.0, 500)])
    modes = start_for(eigenvalues)[:6]
    close(2 * (modes * eigenvalues) @ modes.T, np.eye(6), 0, 1e-12)


def test_a_block_that_one_mode_swamps_is_left_random():
    assert np.array_equal(start_for(np.concatenate([[1e-9], np.ones(5), np.arange(6.0, 500)])), RANDOM)


def test_modes_from_that_start_are_those_from_a_random_one_in_fewer_passes():
    V, exact = squares(1, 72)
    (values, modes), info = fem.eigenmodes(V, 8, bcs=HELD, solver="direct", return_info=True)
    form = {"form": lambda u, du, x: (0.0, du), "bcs": HELD, "solver": "direct"}
    (plain_values, plain_modes), plain = fem.eigenmodes(V, 8, **form, return_info=True)
    close([values, plain_values], [exact[:8]] * 2, 1e-11)
    close(modes[0], plain_modes[0], 0, 1e-8)
    assert info.iterations < plain.iterations / 2


@pytest.mark.slow
def test_twelve_equal_bodies_have_twelve_copies_in_a_batch_and_its_gradient():
    V, exact = squares(12, 20)

    def total(p):
        return fem.eigenmodes(V, 12, p=p, bcs=HELD, solver="direct")[0].sum()

    p = np.array([1.0, 3.0])
    close(jax.jit(jax.vmap(jax.value_and_grad(total)))(p), exact[:12].sum() * np.array([p, [1, 1]]), 1e-10)
