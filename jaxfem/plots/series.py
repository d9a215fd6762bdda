"""Drawing a convergence study."""

from typing import Any

import numpy as np

from jaxfem.plots.axes import axes_for


def plot_orders(h: np.ndarray, errors: dict[str, np.ndarray], orders: dict[str, np.ndarray], ax: Any = None) -> Any:
    """Errors against h, each labelled with the median of its orders, which round-off at the end does not move."""
    ax = axes_for(1, ax)
    for norm, values in errors.items():
        slopes = orders[norm][np.isfinite(orders[norm])]
        ax.loglog(
            h, values, "o-", markersize=4, label=norm + (f", order {np.median(slopes):.2f}" if len(slopes) else "")
        )
    ax.set(xlabel="cell size h", ylabel="error")
    ax.grid(alpha=0.3)
    ax.legend()
    return ax
