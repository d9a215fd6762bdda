import jax
import numpy as np
import pytest
from support import HELD, close, slope, unit_space

import jaxfem as fem


@pytest.mark.slow
def test_the_square_has_its_repeated_eigenvalues_and_orthonormal_modes():
    V = unit_space("quadrilateral", 10, 4)
    values, modes = fem.eigenmodes(V, 6, weight=2.0, bcs=HELD)
    close(2 * values / np.pi**2, [2, 5, 5, 8, 10, 10], 1e-7)
    close(modes @ (fem.assemble(V, p=0.0, q=2.0)[0] @ modes.T), np.eye(6), 0, 1e-10)
    close(modes[0], 2**0.5 * np.sin(np.pi * V.points).prod(1), 0, 1e-6)


@pytest.mark.parametrize("n", [10, 20_000], ids=["dense", "iterative"])
def test_a_free_body_has_its_zero_mode_and_q_shifts_every_eigenvalue(n):
    V = unit_space("line", n, 5 if n == 10 else 2)
    for q in (0.0, -500.0):
        values, modes = fem.eigenmodes(V, 4, q=q)
        close(values, q + (np.pi * np.arange(4)) ** 2, 0, 1e-6)
        close(modes[0], 1, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("n", [4, 12], ids=["dense", "iterative"])
def test_eigenvalues_have_two_derivatives_and_modes_one_beside_a_repeated_pair(n):
    V = unit_space("quadrilateral", n, 2)

    def quantity(s):
        values, modes = fem.eigenmodes(V, 3, p=lambda x: 1 + s * x[0], weight=lambda x: 1 + s * x[1] ** 2, bcs=HELD)
        return values.sum() + modes[0] @ V.points[:, 0]

    derivatives = jax.jit(lambda s: jax.jvp(jax.value_and_grad(quantity), (s,), (1.0,)))
    (_, first), (_, second) = derivatives(0.0)
    close([first, second], slope(lambda s: derivatives(s)[0], 0.0, 2e-3), 1e-6)


@pytest.mark.slow
def test_failures_are_reported():
    V = unit_space("triangle", 20)
    with pytest.raises(fem.SolveError, match="modes did not converge"):
        fem.eigenmodes(V, 2, max_iterations=2)
    with pytest.raises(fem.SolveError, match="weight are positive"):
        fem.eigenmodes(V, 2, weight=-1.0)
    with pytest.raises(ValueError, match="at most 361"):
        fem.eigenmodes(V, 400, bcs=HELD)
