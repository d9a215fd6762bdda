"""Programs exported for an accelerator. With no vendor call in them, a CPU can run them."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SQUARE, close, slow, unit_space

import jaxfem as fem

pytestmark = pytest.mark.every_jax

SPACES = {"1D": ("line", 37, 2), "2D": ("triangle", 12)}
ANY_PLATFORM = [jax.export.DisabledSafetyCheck.platform()]


def exported_text(program, platform, *arguments):
    exported = jax.export.export(jax.jit(program), platforms=[platform], disabled_checks=ANY_PLATFORM)(*arguments)
    text = exported.mlir_module()
    assert "custom_call" not in text
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in re.findall(r"stablehlo.dot.*", text))
    return exported, text


@pytest.mark.parametrize(("space", "x64"), [slow("1D", True), slow("2D", False)])
def test_h12_a_batch_with_its_gradients_and_a_fit_give_the_closed_forms_numbers(space, x64):
    with jax.enable_x64(x64):
        V = unit_space(*SPACES[space])
    x = V.points.reshape(V.n_dofs, -1)[:, 0]

    def solve(p):
        """u = (1 - x) / p. The left end is free, which makes the first pivot of a vendor's 1D solver zero."""
        return fem.solve(V, p=p, bcs={"left": fem.Neumann(1.0), "right": fem.Dirichlet(0.0)})

    @jax.jit
    def program(p):
        found = fem.fit(lambda k: ((solve(k) - (1 - x) / p[1]) ** 2).sum(), p[0])
        return fem.batch(jax.value_and_grad(lambda p: solve(p)[0]), p), found.params, found.converged

    with jax.enable_x64(x64):
        p = jnp.array([1.0, 2.0, 5.0])
        # A program that is the same for both platforms is run once.
        texts = (exported_text(program, platform, p) for platform in ("cuda", "tpu"))
        for text, exported in {text: each for each, text in texts}.items():
            assert ("f64>" in text) == x64
            (values, gradients), fitted, converged = jax.jit(exported.call)(p)
            close([values, gradients], [[1, 0.5, 0.2], [-1, -0.25, -0.04]], 1e-10 if x64 else 1e-5)
            close(fitted, 2, 1e-8 if x64 else 1e-4)
            assert converged


def test_a_long_chain_with_contrasts_solves_for_a_tpu_in_a_few_turns(float32):
    V = unit_space("line", 30_000)
    p = np.where(np.arange(V.n_cells) // 3000 % 2, 1e3, 1.0).astype(np.float32)
    bcs = {"left": fem.Neumann(1.0), "right": fem.Dirichlet(0.0)}
    exported, text = exported_text(lambda p: fem.solve(V, p=fem.PerCell(p), bcs=bcs), "tpu", p)
    close(jax.jit(exported.call)(p)[:-1], np.cumsum(1 / p[::-1].astype(float))[::-1] / V.n_cells, 1e-5)
    # A loop over the nodes would compare its counter with their number.
    assert not re.search(r"constant dense<(29999|30000|30001)> : tensor<i32>\s+\S+ = stablehlo.compare\s+LT", text)


def test_a_product_in_a_users_form_asks_for_full_precision(float32):
    def assembled(p):
        return fem.assemble(SQUARE, form=lambda u, du, x: (0.0, p @ du), f=lambda x: x @ p @ x)[0].data

    assert "stablehlo.dot" in exported_text(assembled, "cuda", jnp.eye(2))[1]
