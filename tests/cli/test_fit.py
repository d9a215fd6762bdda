import json

import numpy as np
import pytest
from scipy import optimize
from support import close

from jaxfem.inverse import minimum

FIT = "fit --interval 0 1 --degree 2 --cells 8 --data measured.csv --dirichlet left=0"
FIT += " --neumann right=g --p a --unknown g=1 --unknown a=1"


@pytest.mark.slow
def test_fit_gives_the_least_squares_answer_and_its_uncertainty(run, tmp_path):
    x = np.linspace(0.1, 1, 12)
    u = (3 * x - x**2 / 2) / 1.5 + np.random.default_rng(0).normal(0, 0.01, 12)
    np.savetxt(tmp_path / "measured.csv", np.column_stack([x, u]), header="x u")
    result = run(FIT + " --f 1 --json --plot fit.png")
    # u is linear in g/a and 1/a.
    design = np.column_stack([x, x - x**2 / 2])
    (ratio, inverse), (squares,), *_ = np.linalg.lstsq(design, u)
    close([result["params"]["a"], result["params"]["g"]], [1 / inverse, ratio / inverse], 1e-6)
    close(result["std"]["a"], (squares / 10 * np.linalg.inv(design.T @ design)[1, 1]) ** 0.5 / inverse**2, 1e-5)


@pytest.mark.slow
def test_fit_says_when_unknowns_cannot_be_told_apart_and_which_line_is_outside(run, tmp_path):
    (tmp_path / "measured.csv").write_text("x;u;std\n0,2;0,41;0,01\n0,5;0,99;0,01\n0,9;1,8;0,01\n")
    assert run(FIT).count("not identifiable") == 3
    (tmp_path / "measured.csv").write_text("x,u\n0.2,0.4\n\n5,1\n0.9,1.8\n")
    assert "line 4: the point 5.0 is outside" in run(FIT, 2)


@pytest.mark.slow
def test_a_fit_in_time_equals_that_of_the_closed_form_with_a_bound_held(run, tmp_path):
    x, t = (grid.ravel() for grid in np.meshgrid([0.3, 0.5], np.geomspace(0.01, 2, 12)))

    def exact(_, a, c):
        return c * np.exp(-a * np.pi**2 * (t - 0.005) / 2) * np.sin(np.pi * x)

    u = exact(x, 0.4, 3) + np.random.default_rng(0).normal(0, 0.01, 24)
    np.savetxt(tmp_path / "log.csv", np.column_stack([t, x, u]), delimiter=",", header="time (s),x (m),T (C)")
    line = "fit --interval 0 1 --cells 8 --degree 4 --data log.csv --dirichlet boundary=0 --p a --f b --capacity 2"
    line += " --initial c*sin(pi*x) --start 0.005 --unknown a=1 --unknown b=0 --unknown c=1 --noise 0.01"
    result = run(line + " --bounds b=0,0 --bounds a=0, --json --plot fit.png --output last.csv")
    best, _ = optimize.curve_fit(exact, x, u)
    close([result["params"][name] for name in "ac"], best, 1e-4)
    last = np.genfromtxt("last.csv", delimiter=",", names=True)
    close(last["u"], best[1] * np.exp(-best[0] * np.pi**2 * 1.995 / 2) * np.sin(np.pi * last["x"]), 1e-3, 1e-12)
    assert result["at_bound"] == ["b"] and result["params"]["b"] == 0


@pytest.mark.slow
def test_a_field_is_written_with_its_deviation_and_goes_on_after_an_interruption(run, tmp_path, monkeypatch):
    """With a unit flux through the rod, u' is 1 / p."""
    x = np.linspace(0.025, 1, 40)
    u = x + 0.5 * np.sin(np.pi * x) ** 2 / np.pi + np.random.default_rng(0).normal(0, 1e-4, 40)
    np.savetxt(tmp_path / "measured.csv", np.column_stack([x, u]))
    line = "fit --interval 0 1 --data measured.csv --dirichlet left=0 --neumann right=1 --field p=0.5,1 --noise 1e-4"
    line += " --solver direct --checkpoint best.json"
    advance = minimum.advance

    def until_interrupted(misfit, search, *rest):
        if search.steps == 2:
            raise KeyboardInterrupt
        return advance(misfit, search, *rest)

    with monkeypatch.context() as patched:
        patched.setattr(minimum, "advance", until_interrupted)
        assert "goes on from best.json" in run(line, 130)
    stored = np.exp(json.loads((tmp_path / "best.json").read_text())["params"]["p"])
    result = run(line + " --max-steps 3 --json --output p.csv --plot p.png")
    table = np.genfromtxt("p.csv", delimiter=",", names=True)
    truth = 1 / (1 + 0.5 * np.sin(2 * np.pi * table["x"]))
    close(stored, truth, 0.2)
    assert (np.abs(table["p"] - truth) < 3 * table["p_std"]).all() and (table["p_std"] < 0.06 * truth).all()
    close(result["fields"]["p"]["max"], table["p"].max())
    assert "other unknowns or another mesh" in run(line + " --cells 7", 2)


@pytest.mark.slow
def test_the_band_of_an_uncertain_p_stays_above_zero(run, tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_text("x,u\n0.1,0.1\n")
    figures = []
    monkeypatch.setattr("jaxfem.cli.fit.save", lambda figure, _: figures.append(figure))
    line = "fit --interval 0 1 --cells 8 --data a.csv --dirichlet left=0 --neumann right=1 --field p=0.1,2"
    run(line + " --noise 9 --plot p.png")
    heights = figures[0].axes[2].collections[0].get_paths()[0].vertices[:, 1]
    # Such a measurement says nothing, so these are two of the prior's deviations.
    close([heights.min(), heights.max()], np.exp([-4, 4]), 0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--bounds a=2,3", "a starts outside its --bounds"),
        ("--bounds a=0", "--bounds a=LOW,HIGH"),
        ("--bounds c=0,1", "name in --bounds"),
        ("--field f=0.3,1", "as a column std or as --noise"),
        ("--field f=0.3,0 --noise 1", "two positive numbers"),
        ("--field u=0.3,1 --noise 1", "name in --field"),
        ("--field p=0.3,1 --noise 1", "cannot hold a"),
        ("--noise 0", "--noise must be positive"),
        ("--initial 0", "has no times"),
        ("--initial 0 --unknown t=1", "cannot be named 't'"),
        ("--checkpoint measured.csv", "no checkpoint"),
    ],
)
def test_a_bad_fit_is_refused(run, tmp_path, options, message):
    (tmp_path / "measured.csv").write_text("x,u\n0.2,0.4\n0.5,1\n0.9,1.8\n")
    assert message in run(f"{FIT} {options}", 2)


@pytest.mark.slow
def test_columns_are_asked_about_as_flags_and_then_reported(run, tmp_path):
    (tmp_path / "a.csv").write_text("my place,A,B\n0.25,0.5,1\n0.5,1,1\n0.75,1.5,1\n")
    line = "fit --interval 0 1 --cells 4 --dirichlet left=0 --dirichlet right=g --unknown g=1 --data a.csv --noise 0.1"
    assert "--columns 'x=my place' value=A." in run(line, code=2)
    printed = run(f"{line} --columns 'x=my place' value=A")
    assert "g = 2" in printed and "columns: 'my place' for x, 'A' for value" in printed
    (tmp_path / "a.csv").write_text("A,B\n0.75,2.25\n")
    found = run(f"{line} --sensors A=1/4 B=0.75 --json")
    assert round(found["params"]["g"], 8) == 3 and list(found["columns"].values()) == ["A", "B"]


@pytest.mark.slow
def test_a_fit_goes_on_to_sparse_factors_where_the_default_fails(run, tmp_path, monkeypatch):
    """u is f (x - x² / 2), which quadratic cells hold exactly."""
    monkeypatch.setattr("jaxfem.linear.settings.DEFAULT_ITERATIONS", 2)
    x = np.linspace(0.1, 0.9, 5)
    np.savetxt(tmp_path / "measured.csv", np.column_stack([x, x, 3 * (x - x**2 / 2)]), header="x y u")
    line = "fit --rectangle 0 0 1 1 --cells 6 --degree 2 --data measured.csv --dirichlet left=0 --f a --unknown a=1"
    close(run(line + " --noise 0.01 --json")["params"]["a"], 3, 1e-8)
    assert "did not converge" in run(line + " --noise 0.01 --solver cg", 1)


@pytest.mark.slow
def test_a_bad_reading_is_resisted_or_left_out(run, tmp_path):
    x = np.linspace(0.1, 1, 12)
    u, design = (3 * x - x**2 / 2) / 1.5 + np.random.default_rng(0).normal(0, 0.01, 12), np.c_[x, x - x**2 / 2]
    u[4], good, line = 0, np.arange(12) != 4, FIT + " --f 1 --json"

    def found(std, options):
        np.savetxt(tmp_path / "measured.csv", np.c_[x, u, std * np.ones(12)], header="x u std")
        result = run(f"{line} {options}")
        return np.array([result["params"]["g"], 1]) / result["params"]["a"], result

    (robust, result), by_line = found(0.01, "--loss huber --plot fit.png"), found(0.01, "--leave-out 6")[0]
    best = optimize.least_squares(lambda k: (design @ k - u) / 0.01, [2, 0.7], loss="huber", f_scale=1.345, ftol=1e-14)
    close(robust, best.x, 1e-6)
    assert result["outliers"] == [6]
    close([by_line, found(np.where(good, 0.01, np.inf), "")[0]], [np.linalg.lstsq(design[good], u[good])[0]] * 2, 1e-6)
    assert "names 40-50, where the file has no measurement" in run(line + " --leave-out 3 40-50", 2)
