"""Warnings that point at the user's line."""

import inspect
import warnings

FLOAT64 = 'jax.config.update("jax_enable_x64", True) turns float64 on'


def warn(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in ("jaxfem", "jax", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
