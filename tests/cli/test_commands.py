import json
import os
import shlex

import meshio
import numpy as np
import pytest
from files.samples import STRIP, XDMF, XDMF_MESH, XDMF_TAGS
from support import GEAR, close, run_python

A1 = "solve --interval 1 2 --cells 100 --degree 3 --p x --f 'x - 3/2' --dirichlet left=0 --neumann right=2"


def test_solve_prints_errors_and_writes_a_plot_and_a_table(run, tmp_path):
    out = run(A1 + " --exact '3*x/2 - x^2/4 + log(x) - 5/4' --plot u.png --output u.csv")
    assert "301 nodes" in out and float(out.split("mean square error")[1].split()[0]) < 1e-22
    x, u = np.loadtxt(tmp_path / "u.csv", delimiter=",", skiprows=1, usecols=(0, 1), unpack=True)
    close(u, 1.5 * x - x**2 / 4 + np.log(x) - 1.25, 0, 2e-11)
    assert (tmp_path / "u.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_1d_problem_that_one_step_cannot_solve_is_iterated(run):
    # The first pivot is zero, so the factors are not exact. The solution is 3x - 2.
    problem = "solve --interval 0 1 --cells 2 --degree 1 --robin left=-2,1 --dirichlet right=1 --tol 1e-20 --json"
    assert "did not converge" in run(problem + " --max-iterations 1", code=1)
    close(run(problem)["min"], -2, 1e-14)


def test_a_leading_minus_a_mean_and_a_rule_give_the_pure_neumann_multiplier(run):
    result = run("solve --interval -0 1 --cells 10 --f -12*x^2+12x-2 --mean 1/30 --quadrature lobatto 2 --json")
    close(result["multiplier"], -0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        "--rectangle -1 0 1 2 --cells 3 2 --p 1+x*y^2/9 --q 2 --dirichlet left --neumann top --robin right=3 "
        "--quadrature gauss 4",
        "--box 0 0 0 1 1 1 --cells 2 --cell-type hexahedron --neumann left",
    ],
)
def test_what_is_left_out_is_derived_from_the_exact_solution(run, problem):
    assert run(f"solve {problem} --degree 2 --exact 'x^2 + 3x y + 1' --json")["errors"]["H1"] < 1e-10


@pytest.mark.slow
def test_the_gear_is_solved_from_its_file_with_values_by_region(run, tmp_path):
    result = run(
        f"solve --mesh {GEAR} --degree 2 --p steel=50 --dirichlet bore=1 --dirichlet teeth=0 --output gear.vtu "
        "--plot gear.png --json"
    )
    assert (result["n_dofs"], result["min"], result["max"]) == (1525, 0, 1)
    assert meshio.read(tmp_path / "gear.vtu").point_data["u"].shape == (1525,)
    assert "teeth (96 facets), bore (19 facets)" in run(f"info {GEAR} --plot mesh.png")
    close(run(f"info {GEAR} --json")["measure"], 2.2614694744)


@pytest.mark.slow
def test_converge_shows_fourth_order_over_31_meshes(run, tmp_path):
    result = run(
        "converge --interval 1 2 --degree 3 --p x --exact exp(1-x)*sin(5*pi*x) --dirichlet left --neumann right "
        "--json --plot e.png --output e.csv"
    )
    assert result["n_cells"] == [round(10 * 100 ** (i / 30)) for i in range(31)]
    close(result["orders"]["L2"][10:], 4, 0, 0.02)
    close(np.genfromtxt(tmp_path / "e.csv", delimiter=",", names=True)["L2"], result["errors"]["L2"])


@pytest.mark.slow
def test_converge_works_in_3d(run):
    close(run("converge --box 0 0 0 1 1 1 --cells 4 8 --exact sin(x+y*z) --json")["orders"]["H1"], 1, 0, 0.05)


@pytest.mark.slow
def test_solve_steps_in_time_and_derives_what_is_left_out(run):
    """u is quadratic in x and linear in t, which the elements and the steps hold exactly."""
    line = "solve --interval 0 1 --cells 3 --degree 2 --exact '(1 + t)*x^2 + t' --p '1 + t' --capacity '2 + x'"
    line += " --time 1 2 --robin left=t --dirichlet right --steps 4 --at 1.5 --solver direct"
    result = run(line + " --json --output u.csv --plot u.png")
    x, u, _, _, earlier = np.loadtxt("u.csv", delimiter=",", skiprows=1, unpack=True)
    close([u, earlier], [3 * x**2 + 2, 2.5 * x**2 + 1.5])
    assert result["errors"]["max"] < 1e-10 and result["time"] == 2


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("solve --interval 0 1 --f sinn(x) --dirichlet left=0", 2, "in --f, unknown name 'sinn'"),
        ("solve --interval 0 1 --initial x", 2, "--time END"),
        ("solve --interval 0 1 --time 2 1", 2, "must end after it starts"),
        ("solve --interval 0 1 --time 1 --at 2", 2, "within --time"),
        ("solve --interval 0 1 --time 1 --mean 0", 2, "--mean is for a steady problem"),
        ("solve --interval 0 1 --f t --dirichlet left=0", 2, "unknown name 't'"),
        ("solve --interval 0 1 --dirichlet Left=0", 2, "Did you mean 'left'"),
        ("solve --interval 0 1 --dirichlet left", 2, "left=VALUE"),
        ("solve --interval 0 1 --dirichlet left=0 --neumann left=1", 2, "two conditions"),
        ("solve --interval 0 1 --robin left=1", 2, "ALPHA,G"),
        ("solve --interval 0 1 --f 1", 2, "--mean"),
        ("solve --interval 0 1 --q 1 --q 2", 2, "more than once"),
        ("solve --interval 0 1 --cells 0 --q 1", 2, "at least 1"),
        ("solve --interval 0 1 --q 1 --output nowhere/u.csv", 2, "no folder"),
        ("solve --interval 0 1 --q 1 --plot u.doc", 2, ".png"),
        ("solve --q 1", 2, "--interval"),
        ("info missing.msh", 2, "no file missing.msh"),
        ("solve --interval 0 1 --f ln(x-2) --dirichlet left=0 --output u.csv", 1, "not finite"),
    ],
)
def test_bad_input_exits_2_and_a_failed_solve_1_leaving_earlier_output_whole(run, tmp_path, line, code, message):
    (tmp_path / "u.csv").write_text("earlier")
    assert message in run(line, code)
    assert (tmp_path / "u.csv").read_text() == "earlier"


@pytest.mark.slow
def test_the_cache_is_kept_in_the_users_folder_and_is_not_needed(tmp_path):
    (tmp_path / "file").touch()
    for home in (tmp_path, tmp_path, tmp_path / "file"):
        done = run_python("-m", "jaxfem", *shlex.split(A1), "--json", env={**os.environ, "XDG_CACHE_HOME": str(home)})
        assert done.stderr == ""
        close(json.loads(done.stdout)["max"], 0.75 + np.log(2))
    assert any((tmp_path / "jaxfem").iterdir())


def test_a_history_goes_to_a_series_and_tags_come_from_a_second_file(run, tmp_path):
    run("solve --interval 0 1 --cells 4 --f 1 --time 2 --steps 4 --output u.pvd --plot u.png")
    steps = sorted(tmp_path.glob("u-*/*.vtu"))
    close([meshio.read(step).point_data["u"][0] for step in steps], [0, 0.5, 1, 1.5, 2], 1e-9)
    (tmp_path / "a.xdmf").write_text(XDMF.format(XDMF_MESH))
    (tmp_path / "b.xdmf").write_text(XDMF.format(XDMF_TAGS))
    assert list(run("info a.xdmf --tags b.xdmf --json")["boundaries"]) == ["7", "8", "boundary"]


@pytest.mark.slow
def test_adapt_reaches_its_tolerance_on_a_periodic_strip(run):
    strip = "solve --rectangle 0 0 1 1 --cells 4 --degree 2 --periodic left right --exact 'sin(2pi x + 1) exp(-9y)'"
    result = run(strip + " --dirichlet bottom --adapt 0.01 --solver direct --json")
    assert result["estimate"] / 2 < result["errors"]["H1-semi"] < 0.01 and result["rounds"] > 3
    assert "pairs of sides" in run(strip + " --periodic top", code=2)
    assert "must be positive" in run(strip + " --adapt 0", code=2)


@pytest.mark.slow
def test_converge_takes_periodic_sides(run):
    study = run("converge --interval 0 1 --cells 8 16 --degree 2 --periodic left=right --exact 'sin(2pi x + 1)' --json")
    close(study["orders"]["L2"][-1], 3, 0, 0.1)


def test_a_point_set_and_a_region_take_dirichlet_values(run, tmp_path):
    (tmp_path / "a.inp").write_text(f"{STRIP}*Nset, nset=pin\n8\n*Elset, elset=core\n1\n")
    assert "point sets  pin (1)" in run("info a.inp")
    found = run("solve --mesh a.inp --dirichlet pin=5 --dirichlet core=2 --degree 1 --json")
    assert (found["min"], found["max"]) == (2, 5)
    assert run("solve --mesh a.inp --dirichlet pin --exact x+2y --degree 1 --json")["errors"]["H1"] < 1e-9


PIPE = "solve --interval 1 3 --cells 20 --degree 3 --axisymmetric --dirichlet left=1 --robin right=2,0 --json "


def test_the_fluxes_through_a_pipe_balance(run):
    flow = 2 * np.pi / (np.log(3) + 1 / 6)
    close(list(run(PIPE + "--flux left right")["fluxes"].values()), [flow, -flow], 1e-8)
    assert "no boundary 'lef'" in run(PIPE + "--flux lef", code=2)


def test_a_pipe_with_a_joint_has_its_resistances_in_series(run):
    result = run(PIPE + "--jump 'joint=x - 2' --contact joint=4")
    close([result["n_dofs"], result["min"]], [62, 1 / 6 / (np.log(3) + 1 / 8 + 1 / 6)], 1e-8)


@pytest.mark.slow
def test_an_exact_solution_gives_the_load_with_a_velocity_about_an_axis(run):
    problem = "--rectangle 0 0 1 1 --axisymmetric --velocity -y '1 + x' --p 0.01 --exact 'x^2 + y^2' --degree 2 --json"
    assert run(f"solve --cells 3 {problem}")["errors"]["max"] < 1e-11
    assert max(run(f"converge --cells 2 3 {problem}")["errors"]["max"]) < 1e-11


@pytest.mark.slow
def test_chosen_steps_are_counted(run):
    result = run("solve --interval 0 1 --cells 2 --initial 1 --q 1 --time 2 --step-tol 1e-6 --json")
    close(result["max"], np.exp(-2), 0, 1e-6)
    assert 100 < result["steps"] < 1000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--jump 'joint=x - 2.05'", "zero on no facet"),
        ("--contact joint=4", "no boundary 'joint'"),
        ("--contact right=4", "two conditions"),
        ("--velocity 1 2", "one for each of 1 axes"),
        ("--adapt 0.1", "cannot go with --axisymmetric"),
    ],
)
def test_a_joint_or_a_velocity_that_does_not_fit_is_refused(run, options, message):
    assert message in run(PIPE + options, code=2)
