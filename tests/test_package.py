import inspect
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot
from support import run_python

import jaxfem as fem
from jaxfem.cli.options import build_parser

PINNED = Path(__file__).with_name("public_interface.txt")
RESULTS = "Space", "Probe", "Info", "Fit", "Uncertainty", "Study", "Estimate", "Prior", "Chains", "ExpectedPosterior"


def public_interface():
    """One line for each public name with its arguments, each public attribute, and each flag."""
    for name in fem.__all__:
        thing = getattr(fem, name)
        if name in ("Status", "SolveError"):
            yield from [
                name,
                *(f"{name}.{member.name} = {member.value}" for member in (thing if name == "Status" else ())),
            ]
        elif name in RESULTS:
            yield name
        else:
            bare = [p.replace(annotation=p.empty) for p in inspect.signature(thing).parameters.values()]
            yield f"{name}{inspect.Signature(bare)}"
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items():
        yield from (
            f"jaxfem {command} {flag}" for flag in parser._option_string_actions if flag not in ("-h", "--help")
        )


def test_the_public_names_signatures_and_flags_are_the_pinned_ones():
    assert list(public_interface()) == PINNED.read_text().splitlines()


@pytest.mark.parametrize(
    ("kind", "names"),
    [
        (fem.Mesh, "points cells dim n_cells cell_type boundaries regions point_sets"),
        (fem.Space, "mesh points degree components dim n_dofs n_cells cell_dofs boundary_dofs axisymmetric jumps"),
        (fem.Info, "converged status residual multiplier imbalance cell steps"),
        (fem.Fit, "params loss history converged steps feasibility optimality multipliers"),
        (fem.Uncertainty, "std covariance identifiable free_directions distance"),
        (fem.Estimate, "params std sample predicted chi_square noise converged steps history identifiable covariance"),
        (fem.Estimate, "free_directions at_bound interrupted outliers log_evidence mcmc"),
        (fem.ExpectedPosterior, "params std covariance identifiable free_directions sample information"),
        (fem.Chains, "samples ess r_hat rejected evaluations"),
        (fem.Prior, "penalty sample transform mean std"),
        (fem.Study, "n_cells n_dofs h errors orders note plot"),
        (fem.Probe, "gradient inside"),
        (fem.Nodal, "values space"),
        (fem.PerCell, "values"),
    ],
)
def test_the_public_attributes_are_there(kind, names):
    assert set(names.split()) <= {*dir(kind), *kind.__annotations__}


@pytest.mark.every_jax
def test_importing_prints_nothing_changes_no_setting_and_loads_nothing_heavy():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxfem
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "meshio", "optax", "pyamg", "gmsh", "tqdm", "scipy.sparse"} & set(sys.modules)
assert not jax._src.xla_bridge.backends_are_initialized()
"""
    done = run_python("-c", script)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory and time with setrlimit")
def test_sizes_past_the_limits_are_refused_quickly_under_a_cap_on_memory_and_time():
    script = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
import jaxfem as fem
for attempt in (
    lambda: fem.interval(0, 1, 10**30),
    lambda: fem.interval(0, 1, 2**31),
    lambda: fem.rectangle((0, 0), (1, 1), (10**4, 10**4)),
    lambda: fem.box((0, 0, 0), (1, 1, 1), (2**22,) * 3),
    lambda: fem.refine(fem.rectangle((0, 0), (1, 1), (2, 2)), 30),
    lambda: fem.refine(fem.interval(0, 1, 2), 10**9),
    lambda: fem.lagrange(fem.interval(0, 1, 2), 10**6),
    lambda: fem.lagrange(fem.interval(0, 1, 2), components=10**6),
    lambda: fem.lagrange(fem.box((0, 0, 0), (1, 1, 1), (20,) * 3, "hexahedron"), 8),
):
    try:
        attempt()
    except ValueError as error:
        print(error)
"""
    done = run_python("-c", script)
    assert ["too large" in line or "at most" in line for line in done.stdout.splitlines()] == [True] * 9, done.stderr


FUNCTIONS = [name for name in fem.__all__ if not inspect.isclass(getattr(fem, name))]


@pytest.mark.slow
@pytest.mark.parametrize("name", [*FUNCTIONS, "Estimate.log_evidence"])
def test_the_example_in_a_docstring_gives_what_it_shows(name, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    request.addfinalizer(lambda: pyplot.close("all"))
    if name == "polygon":
        request.getfixturevalue("gmsh")
    # The cache would stay on for the rest of the process.
    if name == "enable_cache":
        done = run_python("-c", f"{inspect.getsource(example_passes)}assert example_passes({name!r})")
        assert done.returncode == 0, done.stdout + done.stderr
    else:
        assert example_passes(name)


def example_passes(name):
    import doctest
    import operator

    import jax

    import jaxfem as fem

    text, names = operator.attrgetter(name)(fem).__doc__, {"fem": fem, "jax": jax, "jnp": jax.numpy}
    outcome = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, names, name, None, 0))
    return outcome.attempted and not outcome.failed
