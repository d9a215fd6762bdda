"""Colours that fit the data's sign, and their bar."""

from typing import Any

import numpy as np

# Data count as having both signs if each reaches this share of the other. Less is an overshoot.
BOTH_SIGNS = 0.05


def colours_for(values: np.ndarray, style: dict[str, Any]) -> dict[str, Any]:
    """The style, with a scale that is white at zero if the data have both signs and the user has chosen none."""
    finite = values[np.isfinite(values)]
    if "norm" in style or not finite.size:
        return style
    low, high = style.get("vmin", finite.min()), style.get("vmax", finite.max())
    if "cmap" in style or low is None or high is None or min(-low, high) <= BOTH_SIGNS * max(-low, high):
        return style
    if "vmin" in style or "vmax" in style:
        return {"cmap": "RdBu_r", **style} if low == -high else style
    return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high), **style}


def add_colour_bar(ax: Any, drawn: Any, label: str | None) -> None:
    bar = ax.inset_axes([1.12, 0.15, 0.04, 0.7] if ax.name == "3d" else [1.03, 0, 0.04, 1])
    ax.figure.colorbar(drawn, cax=bar, label=label)
