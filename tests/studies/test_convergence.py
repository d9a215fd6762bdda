import chex
import jax.numpy as jnp
import pytest
from support import close, unit_mesh, unit_space

import jaxfem as fem


def test_cubic_elements_converge_at_fourth_order_with_one_compilation():
    chex.clear_trace_counter()
    f = chex.assert_max_traces(lambda x: 25 * jnp.sin(5 * x), n=1)
    study = fem.convergence([unit_mesh("line", n) for n in (10, 17, 40)], lambda x: jnp.sin(5 * x), degree=3, f=f)
    close([study.orders["L2"], study.orders["H1"]], [[4, 4], [3, 3]], 0, 0.02)
    assert str(study).splitlines()[-1].split()[:3] == ["40", "121", "2.500e-02"]
    assert study.plot().get_xscale() == "log"


def test_padding_changes_no_error():
    terms = {"p": lambda x: 2 - x, "mean": 2.0, "quadrature": fem.lobatto(3), "f": lambda x: jnp.cos(jnp.pi * x)}
    norms = ("L2", "H1", "max", "mse")
    study = fem.convergence([unit_mesh("line", 5), unit_mesh("line", 9)], jnp.exp, degree=2, norms=norms, **terms)
    V = unit_space("line", 5, 2)
    close(
        [study.errors[norm][0] for norm in norms],
        [fem.error(V, fem.solve(V, **terms), jnp.exp, norm) for norm in norms],
    )


@pytest.mark.slow
def test_a_study_that_runs_into_float32_says_how_to_turn_float64_on(float32):
    with pytest.warns(UserWarning, match="jax_enable_x64"):
        study = fem.convergence([unit_mesh("line", n) for n in (4, 256)], jnp.sin, degree=3)
    assert "jax_enable_x64" in str(study) and study.errors["L2"][-1] < 1e-6
