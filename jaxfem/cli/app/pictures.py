"""The page's pictures, by the library's own plots."""

import base64
import io
from typing import Any

import numpy as np

from jaxfem.plots.axes import projection
from jaxfem.plots.fields import plot
from jaxfem.spaces.space import Space


class Picture:
    """One figure for a space, which is drawn again for each u. A curve keeps its axes, since making them is slow."""

    def __init__(self, V: Space) -> None:
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        self.V, self.figure = V, Figure(figsize=(7, 4.5), dpi=100)
        self.canvas = FigureCanvasAgg(self.figure)
        self.figure.subplots_adjust(0.13, 0.12, 0.95 if V.dim == 1 else 0.8, 0.94)
        self.ax: Any = self.figure.add_subplot(projection=projection(V.dim))

    def of_solution(self, u: np.ndarray, exact: np.ndarray | None) -> str:
        V, ax = self.V, self.ax
        if V.dim > 1:
            ax.clear()
            plot(V, u, ax, label="u")
            return self._encoded()
        for line in list(ax.lines):
            line.remove()
        plot(V, u, ax, label="u", color="C0").set_ylabel("u")
        if exact is not None:
            some = np.argsort(V.points)[:: max(1, V.n_dofs // 30)]
            ax.plot(V.points[some], exact[some], "k.", label="exact")
            ax.legend(loc="lower right", bbox_to_anchor=(1, 0.99), ncols=2, frameon=False, borderpad=0)
        ax.relim()
        ax.autoscale_view()
        return self._encoded()

    def of_mesh(self) -> str:
        plot(self.V, ax=self.ax)
        return self._encoded()

    def _encoded(self) -> str:
        image = io.BytesIO()
        self.canvas.print_png(image, pil_kwargs={"compress_level": 1})
        return as_address(image.getvalue())


def as_address(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()
