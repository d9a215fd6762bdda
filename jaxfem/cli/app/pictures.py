"""The page's pictures. A place in one is a pair of shares of its width and height, from the top left."""

import base64
import io
from typing import Any

import numpy as np

from jaxfem.mesh.mesh import Mesh
from jaxfem.plots.axes import projection
from jaxfem.plots.colours import colours_for
from jaxfem.plots.fields import plot
from jaxfem.plots.surface import Patches, boundary, visible
from jaxfem.plots.views import plot_slice
from jaxfem.spaces.space import Space

MAX_LABELS, MAX_CANDIDATES = 12, 60
# The room that a label takes, and the share of its size below which the range of u is only rounding.
LABEL_SIZE, FLAT = np.array([0.11, 0.07]), 1e-11
Limits = tuple[float, float]


def limits_of(values: np.ndarray) -> Limits:
    low, high = float(values.min()), float(values.max())
    spare = max(abs(high), 1e-300) / 2 if high else 1.0
    return (low - spare, high + spare) if high - low <= FLAT * abs(high) else (low, high)


def encoded(figure: Any) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", pil_kwargs={"compress_level": 1})
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


def picture_for(V: Space, parts: list[str], is_box: bool) -> "Picture":
    return (Curve, Map, Solid)[V.dim - 1](V, parts, is_box)


def mesh_picture(mesh: Mesh) -> str:
    ax = _new_axes(mesh.dim, right=0.75)
    return encoded(plot(mesh, ax=ax).figure)


def _new_axes(dim: int, right: float, width: float = 7) -> Any:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = FigureCanvasAgg(Figure(figsize=(width, 4.5), dpi=100)).figure
    figure.subplots_adjust(*((0.04, 0.04, right, 1) if dim == 3 else (0.91 / width, 0.12, right, 0.93)))
    return figure.add_subplot(projection=projection(dim))


class Picture:
    """One figure for a space, which is drawn again for each u. It maps points to places, and places back to points."""

    def __init__(self, V: Space, parts: list[str], is_box: bool) -> None:
        self.V, self.parts, self.is_box = V, parts[:MAX_LABELS], is_box
        self.ax = _new_axes(V.dim, *{1: (0.95,), 2: (0.8,), 3: (0.96, 5)}[V.dim])
        self.labels: list[dict[str, Any]] | None = None

    def show(self, u: np.ndarray, exact: np.ndarray | None, limits: Limits) -> dict[str, Any]:
        self.draw(u, exact, limits)
        image = encoded(self.ax.figure)
        self.labels = self._placed_labels() if self.labels is None else self.labels
        return {"image": image, "labels": self.labels}

    def draw(self, u: np.ndarray, exact: np.ndarray | None, limits: Limits) -> None:
        raise NotImplementedError

    def places(self, points: np.ndarray) -> np.ndarray:
        pixels = self.ax.transData.transform(points) / self.ax.figure.bbox.size
        return np.column_stack([pixels[:, 0], 1 - pixels[:, 1]])

    def point_at(self, place: np.ndarray) -> np.ndarray | None:
        pixel = np.array([place[0], 1 - place[1]]) * self.ax.figure.bbox.size
        return self.ax.transData.inverted().transform(pixel)[: self.V.dim]

    def hides(self, point: np.ndarray) -> bool:
        return False

    def _placed_labels(self) -> list[dict[str, Any]]:
        """Each is on its part: in sight if it can be, clear of the others, and near the part's middle."""
        from matplotlib.colors import to_hex

        mesh, labels, taken = self.V.mesh, [], np.empty((0, 2))
        for k, name in enumerate(self.parts):
            centres = np.asarray(mesh.points)[mesh.boundaries[name]].mean(1)
            centres = centres[np.argsort(((centres - centres.mean(0)) ** 2).sum(1), kind="stable")]
            centres = centres[:: len(centres) // MAX_CANDIDATES + 1]
            places, hidden = self.places(centres), np.array([self.hides(centre) for centre in centres])
            crowded = (np.abs(places[:, None] - taken) < LABEL_SIZE).all(2).any(1)
            best = np.argmin(2 * hidden + crowded)
            taken = np.vstack([taken, places[best]])
            labels.append(
                {"name": name, "at": places[best].tolist(), "hidden": bool(hidden[best]), "colour": to_hex(f"C{k}")}
            )
        return labels


class Curve(Picture):
    def draw(self, u: np.ndarray, exact: np.ndarray | None, limits: Limits) -> None:
        """The axes stay, since making them is slow."""
        V, ax = self.V, self.ax
        for line in list(ax.lines):
            line.remove()
        plot(V, u, ax, label="u", color="C0").set_ylabel("u")
        if exact is not None:
            some = np.argsort(V.points)[:: max(1, V.n_dofs // 30)]
            ax.plot(V.points[some], exact[some], "k.", label="exact")
            ax.legend(loc="best")
        ax.relim()
        ax.autoscale_view()
        # A cell's curve may pass beyond its nodes.
        low, high = min(limits[0], ax.dataLim.y0), max(limits[1], ax.dataLim.y1)
        ax.set_ylim(low - (high - low) / 20, high + (high - low) / 20)

    def places(self, points: np.ndarray) -> np.ndarray:
        """Along the top of the axes."""
        return np.column_stack([super().places(points * [1, 0])[:, 0], np.full(len(points), 0.035)])


class Map(Picture):
    def draw(self, u: np.ndarray, exact: np.ndarray | None, limits: Limits) -> None:
        from matplotlib.collections import LineCollection

        self.ax.clear()
        plot(self.V, u, self.ax, label="u", **_scale(limits))
        for k, name in enumerate(self.parts):
            lines = boundary(self.V.mesh, name, 1 if self.V.mesh.geometry.degree == 1 else 4).positions()
            self.ax.add_collection(LineCollection(list(lines), colors=f"C{k}", linewidths=2.5, capstyle="round"))
        self.ax.use_sticky_edges = False
        self.ax.margins(0.09)


class Solid(Picture):
    """The surface, in a parallel projection, so that what lies behind a place is a matter of flat triangles."""

    def __init__(self, V: Space, parts: list[str], is_box: bool) -> None:
        super().__init__(V, parts, is_box)
        self.triangles = _triangles(visible(V.mesh, 1))
        self.size = np.ptp(self.triangles, axis=(0, 1)).max()

    def draw(self, u: np.ndarray, exact: np.ndarray | None, limits: Limits) -> None:
        self.ax.clear()
        self.ax.set_proj_type("ortho")
        if self.is_box:
            # Its top is where y is greatest, and its front where z is.
            self.ax.view_init(22, 30, vertical_axis="y")
        plot(self.V, u, self.ax, colorbar=False, **_scale(limits))  # The slice beside it has the bar.
        for start, end in _box_edges(self.V.mesh) if self.is_box else ():
            self.ax.plot(*zip(start, end), color="white", linewidth=0.8, zorder=10)

    def places(self, points: np.ndarray) -> np.ndarray:
        return self._projected(points)[:, :2]

    def point_at(self, place: np.ndarray) -> np.ndarray | None:
        corners = self._projected(self.triangles.reshape(-1, 3)).reshape(-1, 3, 3)
        x, y = np.moveaxis(corners[..., :2] - place, -1, 0)
        areas = np.roll(x, -1, 1) * np.roll(y, -2, 1) - np.roll(x, -2, 1) * np.roll(y, -1, 1)
        with np.errstate(all="ignore"):
            weights = areas / areas.sum(1, keepdims=True)
        if len(hit := np.flatnonzero((weights > -1e-9).all(1))) == 0:
            return None
        nearest = hit[np.argmin((weights[hit] * corners[hit, :, 2]).sum(1))]
        return weights[nearest] @ self.triangles[nearest]

    def hides(self, point: np.ndarray) -> bool:
        seen = self.point_at(self.places(point[None])[0])
        return seen is not None and bool(np.linalg.norm(seen - point) > 0.01 * self.size)

    def outline(self, axis: int, position: float) -> list[list[float]]:
        """That of a plane across the mesh."""
        ends = np.array([self.triangles.min((0, 1)), self.triangles.max((0, 1))])
        around = np.insert([[0, 0], [1, 0], [1, 1], [0, 1]], axis, 0, axis=1)
        return self.places(np.where(np.arange(3) == axis, position, ends[around, range(3)])).tolist()

    def _projected(self, points: np.ndarray) -> np.ndarray:
        """Places, with the depth, which grows away from the eye."""
        from mpl_toolkits.mplot3d.proj3d import proj_transform

        x, y, depth = proj_transform(*points.T, self.ax.get_proj())
        return np.column_stack([super().places(np.column_stack([x, y])), depth])


class Slice(Picture):
    """Through a solid. `plane` is the number of the axis that it crosses, and the position on that."""

    def __init__(self, V: Space) -> None:
        self.V, self.ax, self.labels, self.plane = V, _new_axes(2, 0.78, 5.5), [], (2, 0.0)

    def draw(self, u: np.ndarray, exact: np.ndarray | None, limits: Limits) -> None:
        self.ax.clear()
        plane: dict[str, Any] = {"xyz"[self.plane[0]]: self.plane[1]}
        plot_slice(self.V, u, self.ax, **plane, **_scale(limits))

    def point_at(self, place: np.ndarray) -> np.ndarray:
        return np.insert(np.asarray(super().point_at(place)), *self.plane)


def _scale(limits: Limits) -> dict[str, Any]:
    return {"vmin": limits[0], "vmax": limits[1]} | colours_for(np.array(limits), {})


def _triangles(patches: Patches) -> np.ndarray:
    corners = patches.positions()[:, patches.outline()]
    return corners if corners.shape[1] == 3 else corners[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3, 3)


def _box_edges(mesh: Mesh) -> list[tuple[np.ndarray, np.ndarray]]:
    """The three that meet at the corner nearest the eye. They show the shape where u has one colour."""
    low, high = np.min(mesh.points, axis=0), np.max(mesh.points, axis=0)
    return [(high, np.where(np.arange(3) == axis, low, high)) for axis in range(3)]
