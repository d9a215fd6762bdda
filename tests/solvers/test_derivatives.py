import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import HELD, close, slow, unit_space

import jaxfem as fem

V = unit_space("line", 12, 6)
NAMES = ["p", "q", "f", "value", "alpha", "g", "length"]
AT = jnp.array([1.3, 0.7, 2.0, 0.4, -0.3, 1.1, 0.9])


def computed(parameters):
    p, q, f, value, alpha, g, length = parameters
    W = fem.move(V, length * V.mesh.points)
    return fem.solve(W, p=p, q=q, f=f, bcs={"left": fem.Dirichlet(value), "right": fem.Robin(alpha, g)})[-1]


def closed_form(parameters):
    p, q, f, value, alpha, g, length = parameters
    s, a = jnp.sqrt(q / p), value - f / q
    cosh, sinh = jnp.cosh(s * length), jnp.sinh(s * length)
    b = (g - alpha * (f / q + a * cosh) - p * s * a * sinh) / (p * s * cosh + alpha * sinh)
    return f / q + a * cosh + b * sinh


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_the_gradient_is_the_closed_forms(self):
        close(self.variant(jax.grad(computed))(AT), jax.jit(jax.grad(closed_form))(AT))


@pytest.mark.parametrize(
    "transform",
    [
        jax.jacfwd,
        slow(jax.hessian),
        slow(lambda f: jax.jacrev(jax.grad(f))),
        slow(lambda f: lambda at: jax.vmap(jax.grad(f))(jnp.stack([at, 1.1 * at]))),
        slow(lambda f: jax.grad(lambda at: jax.vmap(f)(jnp.stack([at, 1.1 * at])).prod())),
    ],
    ids=["forward", "hessian", "reverse twice", "vmap of grad", "grad of vmap"],
)
def test_nested_transformations_give_the_closed_forms_derivatives(transform):
    close(jax.jit(transform(computed))(AT), jax.jit(transform(closed_form))(AT), 1e-8, 1e-10)


@pytest.mark.slow
def test_the_mean_and_a_balanced_flux_have_their_derivatives():
    def ends(mean, g):
        u, info = fem.solve(V, bcs={"left": fem.Neumann(-g), "right": fem.Neumann(2 * g)}, mean=mean, return_info=True)
        return jnp.stack([u[0], info.multiplier])

    close(jax.jit(jax.jacrev(ends, (0, 1)))(1.0, 1.0), [[1, 0], [-2 / 3, 1]], 0, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("cell_type", ["line", "triangle"])
def test_zero_tiny_and_huge_cotangents_scale_the_gradient(cell_type):
    W = unit_space(cell_type, 8, 2)

    @jax.jit
    def pull_back(scale):
        u, back = jax.vjp(lambda p: fem.solve(W, p=p, f=1.0, bcs=HELD), 2.0)
        return back(scale * jnp.ones_like(u))[0], -scale * u.sum() / 2

    for scale in (0.0, 1e-250, 1e-30, 1e200):
        close(*pull_back(scale))


def test_new_values_do_not_trace_again():
    chex.clear_trace_counter()
    run = jax.jit(chex.assert_max_traces(lambda V, p: fem.solve(V, p=lambda x: p, f=8.0, bcs=HELD).max(), n=1))
    close([run(V, 1.0), run(V, 2.0), run(unit_space("line", 12, 6), 4.0)], [1, 0.5, 0.25])


def test_a_fresh_lambda_compiles_nothing(caplog):
    W = unit_space("line", 14, 2)

    def compiled_by(scale):
        caplog.clear()
        with jax.log_compiles():
            close(fem.solve(W, p=lambda x: scale + 0 * x, f=8.0, bcs=HELD, solver="cg").max(), 1 / scale)
        return [record.message for record in caplog.records if "Compiling" in record.message]

    assert any("solve_problem" in message for message in compiled_by(1.0))
    assert compiled_by(2.0) == []


@pytest.mark.parametrize("cell_type", ["line", slow("tetrahedron")])
def test_solve_gradient_and_batch_lower_for_cuda_without_callbacks_and_pass_in_float32(cell_type, float32):
    W = unit_space(cell_type, 4, 2)

    def centre(p):
        u = fem.solve(W, p=p, f=8.0, bcs={"left": fem.Dirichlet(0.0), "right": fem.Dirichlet(0.0)})
        return fem.evaluate(W, u, jnp.full(W.dim, 0.5).squeeze())

    many, p = (jax.jit(lambda p: fem.batch(jax.value_and_grad(centre), p, chunk=2)), jnp.array([1.0, 2.0, 4.0, 5.0]))
    text = many.trace(p).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text and "lapack" not in text and "f64" not in text
    values, gradients = many(p)
    assert values.dtype == gradients.dtype == np.float32
    close([values, gradients], [1 / p, -1 / p**2], 1e-5)
