"""The walker against JAX's own `vmap`, which it must equal."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.sparse.linalg import cg
from support import HELD, close, slow, unit_space

import jaxfem as fem
from jaxfem.base.arrays import row_at, segment_sum, take, tally, unfused, with_row
from jaxfem.base.batch_last import batch_last
from jaxfem.base.batch_rules import ARRAY_RULES, Operation
from jaxfem.base.tracing import when

pytestmark = [pytest.mark.every_jax, pytest.mark.filterwarnings("error")]

# Every axis has this length, as has the batch, so a mixed-up axis gives a wrong value and not just a wrong shape.
N = 4
ROWS = np.array([2, 0, 2, 3])


def halve_until_small(a, v):
    return lax.while_loop(lambda s: s[0].max() > 0.1, lambda s: (s[0] / 2, s[1] + 1, s[2] + a[0]), (v, 0, a[1]))


def pass_along(a, v):
    """Only the third turn brings v to the last of the carried values."""
    return lax.scan(lambda s, row: ((v, s[0], s[1] + row), s[2].sum()), (a[0], a[1], a[2]), a, reverse=True)


FUNCTIONS = {
    "elementwise": lambda a, v: (jnp.where(a > v, a * v[:, None], 2.0) / v[0], lax.select(v[0] > 0.5, a, -a)),
    "shapes": lambda a, v: jnp.concatenate(
        [jnp.pad(a.T[::2, 1:], ((1, 0), (0, 1))).ravel(), jnp.stack([v, a[0]], 1)[1]]
    ),
    "padding with a value": lambda a, v: lax.pad(a, v[0], ((1, 0, 1), (0, 0, 0))),
    "reductions": lambda a, v: (a.max(0) + v.sum(), (a > v).any(1), jnp.split(a, [1], axis=1)),
    "tallies": lambda a, v: (tally([a * v], [a - v], 0), tally([], [a > v]), tally([jnp.tile(a * v, 999)], axis=1)),
    "products": lambda a, v: (a @ v, v @ a, v @ a[0], a @ (a * v), jnp.tile(v, 40) @ jnp.tile(a[0], 40)),
    "fixed indices": lambda a, v: (take(a, ROWS), segment_sum(a * v, ROWS, N), a.at[:, 1].set(v), unfused(v)),
    "varying indices": lambda a, v: (a[v.argmax()], a.at[v.argsort()].add(a), with_row(a, v.argmin(), v)),
    "no rule": lambda a, v: jnp.linalg.solve(a + 4 * jnp.eye(N), jnp.cumsum(jnp.sin(v))),
    "fori": lambda a, v: lax.fori_loop(1, N, lambda i, a: with_row(a, i, row_at(a, i - 1) * row_at(v, i)), a),
    "scan": pass_along,
    "while": halve_until_small,
    "cond": lambda a, v: lax.cond(v[0] > 0.5, lambda: (a, v), lambda: (a * v, jnp.zeros(N))),
    "when": lambda a, v: when(v[0] > 0.5, lambda: a @ v, a[0]),
    "platform": lambda a, v: lax.platform_dependent(a, v, cuda=jnp.add, cpu=jnp.multiply, default=jnp.subtract),
    "cg": lambda a, v: cg(lambda x: a @ (a.T @ x) + x, v, maxiter=2)[0],
}


def random_arguments(axes, outer=()):
    random = np.random.default_rng(1)
    return [random.random((*outer, *[N] * (rank + (axis is not None)))) for rank, axis in zip((2, 1), axes)]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_results_equal_those_of_vmap_whichever_arguments_vary(name):
    function = FUNCTIONS[name]
    for axes in ((0, None), (None, 0), (1, 0)):
        ours = jax.jit(jax.vmap(lambda *arguments: batch_last(function)(*arguments), axes))(*random_arguments(axes))
        expected = jax.jit(jax.vmap(function, axes))(*random_arguments(axes))
        jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, 1e-12, strict=True), ours, expected)


@pytest.mark.parametrize("name", ["while", "when", "cg"])
def test_a_batch_of_batches_equals_a_double_loop(name):
    function, (matrices, vectors) = FUNCTIONS[name], random_arguments((0, 0))
    inner = jax.vmap(lambda a, v: batch_last(function)(a, v), (None, 0))
    ours = jax.tree.leaves(jax.jit(jax.vmap(inner, (0, None)))(matrices, vectors))
    one = jax.jit(function)
    for i, j in itertools.product(range(N), repeat=2):
        for batched, expected in zip(ours, jax.tree.leaves(one(matrices[i], vectors[j]))):
            close(batched[i, j], expected)


@pytest.mark.parametrize(("cell_type", "degree"), [("line", 3), ("quadrilateral", 1)])
def test_no_loop_or_scatter_of_a_solve_falls_back_to_vmap(cell_type, degree, monkeypatch):
    """A release of JAX that renames their parameters would make batches slow, and nothing else would show it."""
    fallen, by_vmap = set(), Operation.by_vmap

    def noting(op, *axes):
        fallen.add(op.equation.primitive.name)
        return by_vmap(op, *axes)

    monkeypatch.setattr(Operation, "by_vmap", noting)
    V = unit_space(cell_type, 23, degree)
    jax.eval_shape(jax.vmap(lambda p: fem.solve(V, p=p, f=1.0, bcs=HELD)), jnp.ones(3))
    assert fallen and fallen.isdisjoint({"while", "scan", "cond", "scatter-add", "reshape", "dynamic_update_slice"})


def test_when_computes_only_if_some_member_needs_it():
    calls = []

    def doubled(needed, x):
        return when(needed, lambda: jax.debug.callback(lambda: calls.append(1)) or 2 * x, x)

    run = jax.jit(jax.vmap(doubled))
    close(run(np.array([False, False]), np.ones(2)), [1, 1])
    jax.effects_barrier()
    assert not calls
    close(run(np.array([False, True]), np.ones(2)), [1, 2])
    jax.effects_barrier()
    assert calls


@pytest.mark.parametrize(("cell_type", "solver"), [("line", "cg"), slow("triangle", "cg"), slow("triangle", "auto")])
def test_members_that_fail_iterate_or_have_no_load_leave_the_others_alone(cell_type, solver):
    V = unit_space(cell_type, 2, 1 if cell_type == "line" else 2)
    x = V.points.reshape(V.n_dofs, -1)[:, 0]

    def solve(p, alpha, g):
        bcs = {"left": fem.Robin(alpha, g), "right": fem.Dirichlet(0.0)}
        return fem.solve(V, p=p, bcs=bcs, solver=solver, tol=1e-20 if cell_type == "line" else None, return_info=True)

    # On the line, alpha = -2 makes the first pivot zero, and only CG can mend that.
    p, alpha, g = np.array(
        [[1, 1, 1], [np.nan, 1, 1], [1, -2 if cell_type == "line" else 5, 1], [3, 1, 0], [2, 0, 1e-30]]
    ).T
    u, info = jax.jit(jax.vmap(solve))(p, alpha, g)
    assert info.status.tolist() == [0, fem.Status.NOT_FINITE, 0, 0, 0] and np.isnan(u[1]).all()
    for k in (0, 2, 3, 4):
        close(u[k], g[k] / (p[k] + alpha[k]) * (1 - x), 1e-11)


@pytest.mark.parametrize(
    "rule", [lambda op: op.params.renamed, lambda op: op.operands[0]], ids=["raises", "wrong shape"]
)
def test_a_rule_that_fails_gives_way_to_vmap_with_one_warning(rule, monkeypatch):
    monkeypatch.setitem(ARRAY_RULES, "reduce_sum", rule)
    matrices, vectors = random_arguments((0, 0))
    with pytest.warns(UserWarning, match="right, but slower") as caught:
        for _ in range(2):
            close(
                jax.vmap(lambda a, v: batch_last(lambda a, v: lax.reduce_sum(a, (0,)) + v)(a, v))(matrices, vectors),
                matrices.sum(1) + vectors,
            )
    assert len(caught) == 1
