"""Further views of a field: a slice through it, its deviation, and its history as an animation."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfem.base.checks import Numbers, with_gaps
from jaxfem.plots.axes import axes_for
from jaxfem.plots.colours import add_colour_bar, colours_for
from jaxfem.plots.fields import plot
from jaxfem.plots.parts import Part, part_label, taken
from jaxfem.spaces.discontinuous import discontinuous
from jaxfem.spaces.probe import locate
from jaxfem.spaces.space import Space, require_space
from jaxfem.terms.coefficients import Field
from jaxfem.terms.host import HostField, host_field

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes

PIXELS = 160


def plot_slice(
    V: Space,
    u: Field,
    ax: "Axes | None" = None,
    *,
    x: float | None = None,
    y: float | None = None,
    z: float | None = None,
    label: str | None = "u",
    part: Part = "real",
    **style: Any,
) -> Any:
    """Draw a 3D field on the plane where one coordinate is given, as in `z=0.5`. A vector shows its size.

    `part` is as for `plot`.

    Example:
        >>> V = fem.lagrange(fem.box((0, 0, 0), (1, 1, 1), (1, 1, 1)))
        >>> fem.plot_slice(V, V.points[:, 0], z=0.5).get_title()
        'z = 0.5'
    """
    require_space(V)
    given = [(axis, value) for axis, value in enumerate((x, y, z)) if value is not None]
    if V.dim != 3 or len(given) != 1:
        raise ValueError("plot_slice takes a space in 3D, and one of x=, y= or z=. In 1D and 2D, use plot.")
    field, ((fixed, value),), points = host_field(V, u, "u"), given, np.asarray(V.mesh.points)
    if field.space is None:
        field = field._replace(space=discontinuous(V.mesh))
    others = [axis for axis in range(3) if axis != fixed]
    edges = [np.linspace(points[:, axis].min(), points[:, axis].max(), PIXELS + 1) for axis in others]
    pixels = np.full((PIXELS, PIXELS, 3), float(value))
    pixels[..., others] = np.stack(np.meshgrid(*((edge[1:] + edge[:-1]) / 2 for edge in edges)), axis=-1)
    found = locate(field.space or V, pixels, tol=0.0)
    if not np.any(found.inside):
        low, high = points[:, fixed].min(), points[:, fixed].max()
        raise ValueError(f"the plane misses the mesh, whose {'xyz'[fixed]} runs from {low:g} to {high:g}.")
    weights, local = np.atleast_3d(found.weights), field.values.reshape(len(field.values), -1)[np.asarray(found.nodes)]
    values, label = taken((weights * local).sum(1), part), part_label(label, part, field.values)
    values = np.where(found.inside, values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1), np.nan)
    ax = axes_for(2, ax)
    drawn = ax.pcolormesh(*edges, values.reshape(PIXELS, PIXELS), rasterized=True, **colours_for(values, style))
    ax.set(xlabel="xyz"[others[0]], ylabel="xyz"[others[1]], title=f"{'xyz'[fixed]} = {value:g}", aspect="equal")
    add_colour_bar(ax, drawn, label)
    return ax


def plot_deviation(
    V: Space, values: Numbers, std: Numbers, ax: "Axes | None" = None, *, label: str = "estimate"
) -> Any:
    """Draw how sure a fitted field is: in 1D as a band of two deviations around it, and else as a map of one.

    Example:
        >>> V = fem.lagrange(fem.interval(0, 1, 4))
        >>> print(fem.plot_deviation(V, V.points, jnp.full(5, 0.5)).dataLim.intervaly)
        [-1.  2.]
    """
    require_space(V)
    if not V.element.nodal or np.iscomplexobj(values):
        raise TypeError("plot_deviation takes real values at nodes. Draw other fields with plot.")
    middle, spread = (with_gaps(part).astype(float) for part in (values, std))
    if middle.shape != (V.n_dofs,) or spread.shape != middle.shape:
        raise ValueError(
            f"values and std must each have shape ({V.n_dofs},), but they have {middle.shape} and {spread.shape}."
        )
    if V.dim > 1:
        return plot(V, spread, ax, label=f"deviation of {label}", cmap="magma_r")
    return plot_band(V, middle, np.array([middle - 2 * spread, middle + 2 * spread]), ax, label, "± 2 deviations")


def plot_band(V: Space, middle: np.ndarray, band: np.ndarray, ax: Any, label: str, band_label: str) -> Any:
    """A curve in 1D, with a band between the two rows of nodal values."""
    ax, order = plot(V, middle, ax, label=label), np.argsort(V.points)
    colour = ax.lines[-1].get_color()
    ax.fill_between(V.points[order], *band[:, order], color=colour, alpha=0.25, linewidth=0, label=band_label)
    ax.set_ylabel(label)
    ax.legend()
    return ax


def animate(
    V: Space, history: Numbers, times: Numbers | None = None, *, label: str = "u", fps: float = 15, **style: Any
) -> "FuncAnimation":
    """A history from `evolve` as a Matplotlib animation, with one scale for all its frames.

    Keep it with `.save("u.gif")`, or show it in a notebook with `.to_jshtml()`. `style` is as for `plot`.

    Example:
        >>> V = fem.lagrange(fem.interval(0, 1, 4))
        >>> fem.animate(V, [V.points, 2 * V.points]).to_jshtml().count("data:image/png")
        2
    """
    from matplotlib.animation import FuncAnimation

    require_space(V)
    frames = 1.0 * with_gaps(history)
    if frames.shape[1:] != (V.n_dofs, *V.value_shape) or times is not None and np.shape(times) != frames.shape[:1]:
        raise ValueError(
            f"the history needs a row of shape {(V.n_dofs, *V.value_shape)} for each time, not shape {frames.shape}."
        )
    corners, ax = np.array(V.mesh.cell.vertices, float), axes_for(V.dim, None)
    shown = frames if V.element.nodal else np.array([HostField(own, V).at(slice(None), corners) for own in frames])
    shown = taken(shown, style.get("part", "real"))
    sizes = shown if math.prod(V.field_shape) == 1 else np.linalg.norm(shown, axis=-1)
    low, high = np.nanmin(shown if V.dim == 1 else sizes), np.nanmax(shown if V.dim == 1 else sizes)
    if V.dim > 1:
        style = {"vmin": low, "vmax": high} | colours_for(sizes, style)
        share = high / np.ptp(V.mesh.points, axis=0).max() if V.width == V.dim else 0
        style.setdefault("scale", float(f"{0.1 / share:.1g}") if 0 < share < 0.05 else 1.0)

    def draw(step: int) -> Any:
        ax.clear()
        plot(V, frames[step], ax, label=label, **style)
        if V.dim == 1:
            margin = (high - low) / 20 or 1
            ax.set(ylabel=label, ylim=(low - margin, high + margin))
        elif V.width == V.dim == 2:
            reach = style["scale"] * high
            ax.set(
                **{
                    f"{axis}lim": (ends.min() - reach, ends.max() + reach)
                    for axis, ends in zip("xy", np.transpose(V.mesh.points))
                }
            )
        ax.set_title(f"step {step}" if times is None else f"t = {np.asarray(times)[step]:.4g}", loc="left")

    return FuncAnimation(ax.figure, draw, len(frames), interval=1000 / fps)
