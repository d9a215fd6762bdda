"""Making, framing and saving Matplotlib's axes."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxfem.base.atomic import replacing, require_folder

PICTURE_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps")


def axes_for(dim: int, ax: Any) -> Any:
    if ax is None:
        from matplotlib import pyplot

        return pyplot.figure(layout="constrained").add_subplot(projection=projection(dim))
    if (ax.name == "3d") != (dim == 3):
        raise ValueError(f'a {dim}D mesh needs axes made {"with" if dim == 3 else "without"} projection="3d".')
    return ax


def projection(dim: int) -> str | None:
    return "3d" if dim == 3 else None


def frame(ax: Any, positions: np.ndarray) -> None:
    """Show the positions (..., dim), 2D or 3D, at equal scales."""
    points = positions.reshape(-1, positions.shape[-1])
    ax.set(**{f"{axis}label": axis for axis in "xyz"[: points.shape[1]]})
    if points.shape[1] == 3:
        ax.set(**{f"{axis}lim": (values.min(), values.max()) for axis, values in zip("xyz", points.T)})
        ax.set_box_aspect(np.ptp(points, axis=0), zoom=0.85)
        for axis, extent in zip("xyz", np.ptp(points, axis=0)):
            ax.locator_params(axis=axis, nbins=max(1, round(5 * extent / np.ptp(points, axis=0).max())))
        # Centred, the first of these would run into the last of x, at the corner that they share.
        for label in ax.get_yticklabels():
            label.set_horizontalalignment("left")
        ax.yaxis.labelpad = 14
    else:
        ax.update_datalim(points)
        ax.autoscale_view()
        ax.set_aspect("equal")
        ax.locator_params(nbins=5)


def require_picture(path: str | os.PathLike[str]) -> str:
    """The format in which a picture can be saved at the path."""
    ending = Path(path).suffix.lower().lstrip(".")
    if ending not in PICTURE_FORMATS:
        raise ValueError(f"cannot draw {path}: its name must end in one of .{', .'.join(PICTURE_FORMATS)}.")
    require_folder(path)
    return ending


def save(figure: Any, path: str | os.PathLike[str]) -> None:
    with replacing(path) as scratch:
        figure.savefig(scratch, format=require_picture(path), dpi=120)
