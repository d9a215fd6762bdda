"""The time to compile follows the number of kernels, so that must not creep up."""

import inspect
import json
import os
from pathlib import Path

import jax
import pytest
from jax.scipy.sparse import linalg
from support import HELD, run_python, slow, unit_space

import jaxfem as fem

pytestmark = pytest.mark.every_jax

# With JAX 0.10, and with 0.12. XLA's choices differ a little between processors and releases.
KERNELS = {
    "solve": (208, 166),
    "direct": (45, 37),
    "gradient": (359, 289),
    "nonlinear": (303, 268),
    "elastic": (605, 526),
}
SLACK = 1.05


@pytest.mark.parametrize("names", [["solve", "direct"], slow(["gradient", "nonlinear", "elastic"])])
def test_the_main_programs_keep_their_size(names):
    # XLA fuses as it does for users. This flag acts only afterwards, on each kernel's code.
    flags = {"XLA_FLAGS": "--xla_backend_optimization_level=0"}
    done = run_python(Path(__file__).with_name("kernel_counts.py"), *names, env=os.environ | flags)
    assert done.returncode == 0, done.stderr
    counts = json.loads(done.stdout)
    for name in names:
        assert 0 < counts[name] <= SLACK * KERNELS[name][jax.__version_info__ >= (0, 11)], counts


@pytest.mark.parametrize(("transform", "n"), [(jax.jit, 7), (lambda function: function, 6)])
def test_cg_is_at_most_fifteen_of_our_frames_below_solve(transform, n, monkeypatch):
    class Reached(Exception):
        pass

    def note(*_, **__):
        ours = [frame.function for frame in inspect.stack(0) if Path(frame.filename).is_relative_to(package)]
        raise Reached(ours.index("solve") + 1)

    V, package = unit_space("quadrilateral", n, 3), Path(fem.__file__).parent
    monkeypatch.setattr(linalg, "cg", note)
    with pytest.raises(Reached) as reached:
        transform(lambda: fem.solve(V, f=1.0, bcs=HELD, solver=None if transform is jax.jit else "cg"))()
    assert reached.value.args[0] <= 15
