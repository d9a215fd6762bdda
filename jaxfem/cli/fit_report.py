"""What `jaxfem fit` prints and draws."""

from typing import Any

import numpy as np

from jaxfem.base.warn import warn
from jaxfem.cli.report import new_figure
from jaxfem.cli.unknowns import Unknowns
from jaxfem.files.measurements import Measurements
from jaxfem.inverse.estimate import Estimate, fits_badly
from jaxfem.inverse.gaussian import describe
from jaxfem.plots.fields import plot
from jaxfem.plots.views import plot_band, plot_deviation
from jaxfem.spaces.space import Space

MAX_LEGEND, MAX_OUTLIERS = 10, 20


def summarise(found: Estimate, unknowns: Unknowns, data: Measurements) -> tuple[dict[str, Any], list[str]]:
    """The result for programs, and for people."""
    params, std = ({name: float(part[name]) for name in unknowns.numbers} for part in (found.params, found.std))
    free, misfit, count = _free_directions(found, unknowns), found.predicted - data.values, len(data.values)
    summary = {"params": params, "std": std, "identifiable": not free, "free_directions": free}
    summary |= {
        "converged": bool(found.converged),
        "n_measurements": count,
        "rms_residual": np.sqrt((misfit**2).mean()),
    }
    at_bound = {name: np.asarray(flags) for name, flags in found.at_bound.items()}
    fields = unknowns.fields(found)
    parts = {name: (np.array(params[name]), np.array(std[name])) for name in params} | fields
    lines = [line for name, (best, spread) in parts.items() for line in describe(name, best, spread, at_bound[name])]
    if unknowns.bounds:
        summary["at_bound"] = [name for name in parts if at_bound[name].any()]
    if fields:
        summary["fields"] = {
            name: {"min": values.min(), "max": values.max(), "min_std": spread.min(), "max_std": spread.max()}
            for name, (values, spread) in fields.items()
        }
    outliers = np.zeros(count, bool) if found.outliers is None else np.asarray(found.outliers)
    if found.outliers is not None:
        summary["outliers"] = listed = np.unique(data.lines[outliers]).tolist()
        shown = ", ".join(map(str, listed[:MAX_OUTLIERS])) + ", ..." * (len(listed) > MAX_OUTLIERS)
        lines.append(f"outliers: {outliers.sum()}" + f", in line{'s' * (len(listed) > 1)} {shown}" * bool(listed))
    if data.std is None:
        summary["noise"] = found.noise
        lines.append(f"{count} measurements; their noise, estimated from the residuals, is {found.noise:.3g}")
    else:
        summary["chi_square"], spare = found.chi_square, max(count - int(outliers.sum()) - len(params), 0)
        freedom = "" if fields else f" on {spare} degrees of freedom"
        name = "chi-square without outliers" if outliers.any() else "chi-square"
        lines.append(f"{count} measurements; {name} is {found.chi_square:.4g}{freedom}")
        if fits_badly(float(found.chi_square), spare):
            warn(
                "the residuals are far larger than the standard deviations, so the model or those are wrong, and "
                "the uncertainties too small."
            )
    for direction in free:
        moves = " : ".join(f"{name} {share:+.3g}" for name, share in direction.items() if not np.isfinite(std[name]))
        lines.append(
            f"not identifiable: the fit is as good along {moves}. Fix one of these, or measure something else."
        )
    return summary, lines


def _free_directions(found: Estimate, unknowns: Unknowns) -> list[dict[str, float]]:
    names, rows = sorted(found.params), found.free_directions
    firsts = dict(zip(names, np.cumsum([0, *(np.size(found.params[name]) for name in names)])))
    return [
        {name: float(row[firsts[name]]) for name in sorted(unknowns.numbers)} for row in (() if rows is None else rows)
    ]


def draw(V: Space, u: np.ndarray, found: Estimate, unknowns: Unknowns, data: Measurements) -> Any:
    """A figure of the fit with the data, the residuals, and each field with its deviation."""
    fields, places = unknowns.fields(found), np.unique(data.points, axis=0)
    figure, (left, right, *more) = new_figure([V.dim if data.times is None else 1, 1, *[V.dim] * 2 * len(fields)])
    if data.times is not None:
        _draw_records(left, places, np.asarray(found.predicted), data)
    elif V.dim == 1:
        plot(V, u, left, label="fit")
        left.errorbar(data.points, data.values, data.std, fmt="k.", linewidth=0.7, label="measured")
        left.set_ylabel("u")
        left.legend()
    else:
        plot(V, u, left, label="fit").plot(*places.T, "w.", markeredgecolor="k")
    against = (data.points, "x") if V.dim == 1 else (data.lines, "line of the file")
    positions, label = against if data.times is None else (data.times, "t")
    right.errorbar(positions, data.values - found.predicted, data.std, fmt="k.", linewidth=0.7)
    if found.outliers is not None and (outliers := np.asarray(found.outliers)).any():
        right.plot(positions[outliers], (data.values - found.predicted)[outliers], "rx", label="outlier")
        right.legend()
    right.axhline(0, color="C0")
    right.set(xlabel=label, ylabel="measured - fit")
    for (name, (values, std)), own, unsure in zip(fields.items(), more[::2], more[1::2]):
        assert unknowns.W is not None
        if V.dim == 1:
            plot_band(unknowns.W, values, unknowns.band(found, name), own, name, "95% band")
            plot(unknowns.W, std, unsure).set_ylabel(f"deviation of {name}")
        else:
            plot(unknowns.W, values, own, label=name).plot(*places.T, "w.", markeredgecolor="k")
            plot_deviation(unknowns.W, values, std, unsure, label=name).plot(*places.T, "w.", markeredgecolor="k")
    return figure


def _draw_records(ax: Any, places: np.ndarray, predicted: np.ndarray, data: Measurements) -> None:
    assert data.times is not None
    for place in places:
        rows = np.flatnonzero((data.points == place).reshape(len(predicted), -1).all(1))
        rows = rows[np.argsort(data.times[rows])]
        (line,) = ax.plot(data.times[rows], predicted[rows], label="at " + ", ".join(f"{x:g}" for x in np.ravel(place)))
        ax.plot(data.times[rows], data.values[rows], ".", color=line.get_color())
    ax.set(xlabel="t", ylabel="u, measured and fitted")
    if len(places) <= MAX_LEGEND:
        ax.legend()
