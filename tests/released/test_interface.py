"""Programs written against the released commits. `.ci/run` also runs the code of the first one's manual."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import HELD, RELEASED, SQUARE, close, slow, unit_space

import jaxfem as fem

pytestmark = pytest.mark.every_jax

# None now stands for these defaults, so that naming one can differ from leaving it out.
NOW_NONE = {"solver", "capacity", "method", "max_steps"}


LINES = sorted(
    {line for path in RELEASED.parent.glob("*/public_interface.txt") for line in path.read_text().splitlines()}
)


@pytest.mark.parametrize("line", [line for line in LINES if "(" in line])
def test_every_released_argument_keeps_its_place_and_its_default(line):
    name, _, listed = line.partition("(")
    old = inspect.signature(eval(f"lambda {listed[:-1]}: None")).parameters.values()
    new = inspect.signature(getattr(fem, name)).parameters
    for place, parameter in enumerate(old):
        now = new[parameter.name]
        assert now.kind == parameter.kind
        assert now.default == parameter.default or now.default is None and parameter.name in NOW_NONE
        assert parameter.kind != parameter.POSITIONAL_OR_KEYWORD or list(new)[place] == parameter.name
    assert all(added.default is not added.empty for key, added in new.items() if key not in {p.name for p in old})


def test_every_released_name_status_and_flag_is_still_pinned():
    pinned = (RELEASED.parents[1] / "public_interface.txt").read_text().splitlines()
    assert {line for line in LINES if "(" not in line} <= set(pinned)


LINE = unit_space("line", 10, 2)
# Each is proportional to 1 / p.
PROGRAMS = {
    "1D": lambda p: fem.solve(LINE, p=p, f=1.0, bcs=HELD),
    "2D": lambda p: fem.solve(SQUARE, p=p, f=1.0, bcs=HELD),
    "gradient": lambda p: jax.grad(lambda f: fem.solve(SQUARE, p=p, f=f, bcs=HELD).sum())(1.0),
    "cholesky": lambda p: fem.solve(SQUARE, p=p, f=1.0, bcs=HELD, solver="cholesky"),
    "gmres": lambda p: fem.solve(SQUARE, p=p, f=1.0, bcs=HELD, solver="gmres"),
    "solve_form": lambda p: fem.solve_form(LINE, lambda u, du, x: (-1.0, p * du), bcs=HELD),
    "evolve": lambda p: fem.evolve(LINE, 0.0, jnp.arange(3.0), capacity=p, p=p, f=1.0, bcs=HELD),
    "eigenmodes": lambda p: fem.eigenmodes(LINE, 2, weight=p, bcs=HELD)[0],
    "project": lambda p: fem.project(LINE, 1 / p),
    "fit": lambda p: fem.fit(lambda x: (p * x - 1) ** 2, 1.0).params,
}


@pytest.mark.parametrize("name", ["1D", "2D", *map(slow, list(PROGRAMS)[2:])])
def test_released_solves_export_with_no_callback(name):
    exported = jax.export.export(jax.jit(PROGRAMS[name]))(1.0)
    assert "callback" not in exported.mlir_module()
    call = jax.jit(exported.call)
    assert np.abs(call(1.0)).max() > 0
    close(2 * call(2.0), call(1.0), 1e-9, 1e-15)
