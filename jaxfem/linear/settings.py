"""When an iteration stops."""

from typing import Any

import numpy as np

from jaxfem.base.checks import require_count
from jaxfem.base.limits import MAX_INDEX
from jaxfem.base.pytree import pytree, static
from jaxfem.base.tracing import epsilon, is_traced, real

DEFAULT_ITERATIONS = 3000
GMRES_RESTART = 50


@pytree
class Settings:
    """The tolerance and the limit are leaves, so changing them compiles nothing."""

    tol: Any
    max_iterations: Any
    restart: int = static()


def default_tolerance() -> float:
    return 1e-12 if real() == np.float64 else 1e-6


def require_tolerance(tol: Any) -> Any:
    if is_traced(tol):
        return tol
    if np.ndim(tol) != 0 or isinstance(tol, str) or not 0 < tol < 1:
        raise ValueError(f"tol is relative, so it must lie between 0 and 1, but it is {tol!r}.")
    return max(float(tol), epsilon() ** 2)


def make_settings(
    tol: Any = None, max_iterations: Any = None, restarted: bool = False, patience: int | None = None
) -> Settings:
    """`restarted` says that the solver has a use for GMRES's restart, which is then no longer than the limit.

    `patience` lowers the default limit.
    """
    default = min(DEFAULT_ITERATIONS, patience or DEFAULT_ITERATIONS)
    limit, restart = default if max_iterations is None else max_iterations, GMRES_RESTART
    if not is_traced(limit):
        limit = require_count(limit, "max_iterations", 0, MAX_INDEX // 2)
        restart = max(1, min(restart, limit)) if restarted else restart
    tol = require_tolerance(default_tolerance() if tol is None else tol)
    return Settings(tol, limit, restart)
