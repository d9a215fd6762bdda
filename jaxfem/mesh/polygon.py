"""Meshing a polygon with Gmsh, which is optional."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from jaxfem.base.checks import Numbers
from jaxfem.mesh.grids import require_mesh_size
from jaxfem.mesh.mesh import Mesh, host_coordinates

Size = float | Callable[[np.ndarray], Any] | None


def polygon(outline: Numbers, holes: Sequence[Numbers] = (), size: Size = None) -> Mesh:
    """Triangles inside an outline (n, 2) and outside its holes, with boundaries "outer", "hole0" and so on.

    `size` is the length of an edge: a number, or a function of one point. By default it is a twentieth
    of the outline's width.

    It needs the `mesh` extra.

    Example:
        >>> V = fem.lagrange(fem.polygon([(0, 0), (2, 0), (0, 1)], size=0.5))
        >>> print(f"{fem.integrate(V, jnp.ones(V.n_dofs)):.4f}")
        1.0000
    """
    names = ["outer", *(f"hole{k}" for k in range(len(holes)))]
    rings = [_ring(corners, name) for corners, name in zip([outline, *holes], names)]
    _require_simple(rings, names)
    size = float(np.ptp(rings[0], axis=0).max() / 20) if size is None else size
    if not callable(size):
        require_mesh_size(int(min(2.3 * abs(_area(rings[0])) / _positive(size) / size, 1e18)), 2)
    with _fresh_model() as gmsh:
        curves = _draw(gmsh.model.geo, rings)
        _generate(gmsh, size, float(np.ptp(rings[0])))
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        number = np.zeros(int(tags.max()) + 1, int)
        number[tags] = np.arange(len(tags))
        triangles = number[gmsh.model.mesh.getElementsByType(2)[1]].reshape(-1, 3)
        edges = [np.concatenate([gmsh.model.mesh.getElementsByType(1, curve)[1] for curve in ring]) for ring in curves]
    boundaries = {name: number[nodes].reshape(-1, 2) for name, nodes in zip(names, edges)}
    return Mesh(coordinates.reshape(-1, 3)[:, :2], triangles, "triangle", boundaries)


@contextmanager
def _fresh_model() -> Iterator[Any]:
    """A quiet model of our own, which leaves a Gmsh that the caller is using as it was."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise ImportError(
            f'polygon needs Gmsh, which did not load ({error}). Install it with pip install ".[mesh]" in the '
            "checkout, or pip install gmsh. On Debian and Ubuntu it needs system libraries too: apt-get install "
            "libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libxrender1 libgomp1."
        ) from error
    borrowed = gmsh.isInitialized()
    if not borrowed:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    ours = {"General.Terminal": 0, "Mesh.MeshSizeExtendFromBoundary": 0, "Mesh.ElementOrder": 1, "Mesh.RecombineAll": 0}
    ours |= {"Mesh.MeshSizeFromPoints": 0, "Mesh.MeshSizeMin": 0, "Mesh.MeshSizeMax": 10**22, "Mesh.MeshSizeFactor": 1}
    theirs, model = {name: gmsh.option.getNumber(name) for name in ours}, gmsh.model.getCurrent()
    try:
        for name, value in ours.items():
            gmsh.option.setNumber(name, value)
        gmsh.model.add("jaxfem polygon")
        yield gmsh
    finally:
        if borrowed:
            gmsh.model.remove()
            gmsh.model.setCurrent(model)
            for name, value in theirs.items():
                gmsh.option.setNumber(name, value)
        else:
            gmsh.finalize()


def _draw(geometry: Any, rings: list[np.ndarray]) -> list[list[int]]:
    curves = []
    for ring in rings:
        corners = [geometry.addPoint(x, y, 0) for x, y in ring]
        curves.append([geometry.addLine(a, b) for a, b in zip(corners, corners[1:] + corners[:1])])
    geometry.addPlaneSurface([geometry.addCurveLoop(ring) for ring in curves])
    geometry.synchronize()
    return curves


def _generate(gmsh: Any, size: Size, fallback: float) -> None:
    # An exception cannot cross Gmsh's C code, so it waits here until meshing is over.
    failures: list[BaseException] = []

    def size_at(_: int, __: int, x: float, y: float, *___: float) -> float:
        try:
            return fallback if failures else _positive(size(np.array([x, y])))  # type: ignore[misc, operator]
        except BaseException as error:
            failures.append(error)
            return fallback

    if callable(size):
        gmsh.model.mesh.setSizeCallback(size_at)
    else:
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    try:
        gmsh.model.mesh.generate(2)
    except Exception as error:
        failures.append(ValueError(f"Gmsh could not mesh the polygon: {error}"))
    gmsh.model.mesh.removeSizeCallback()
    if failures:
        raise failures[0]


def _positive(size: Any) -> float:
    if np.ndim(size) != 0 or not 0 < float(size) < np.inf:
        raise ValueError(f"size must be one positive length everywhere, but it is {size}.")
    return float(size)


def _ring(corners: Any, name: str) -> np.ndarray:
    ring = host_coordinates(corners, f"the corners of {name}")
    if ring.ndim == 2 and ring.shape[1] == 2 and len(ring):
        # A ring may be closed by repeating its first corner, to rounding.
        ring = ring[np.abs(ring - np.roll(ring, -1, axis=0)).max(1) > 1e-12 * np.ptp(ring, axis=0).max()]
    if ring.ndim != 2 or ring.shape[1] != 2 or len(ring) < 3:
        raise ValueError(
            f"{name} must have at least three distinct corners, shape (n, 2), but it has shape {ring.shape}."
        )
    return ring


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _area(ring: np.ndarray) -> float:
    return float(_cross(ring - ring[0], np.roll(ring, -1, axis=0) - ring[0]).sum() / 2)


def _encloses(ring: np.ndarray, point: np.ndarray) -> bool:
    a, b = ring - point, np.roll(ring, -1, axis=0) - point
    return bool(abs(np.arctan2(_cross(a, b), (a * b).sum(1)).sum()) > np.pi)


def _require_simple(rings: list[np.ndarray], names: list[str]) -> None:
    """Gmsh can loop for ever on edges that cross."""
    starts, ends = np.concatenate(rings), np.concatenate([np.roll(ring, -1, axis=0) for ring in rings])
    owners = np.repeat(np.arange(len(rings)), [len(ring) for ring in rings])
    low, high = np.minimum(starts, ends), np.maximum(starts, ends)
    for k, (a, b) in enumerate(zip(starts, ends)):
        meets = (
            (_cross(b - a, starts - a) * _cross(b - a, ends - a) <= 0)
            & (low <= high[k]).all(1)
            & (high >= low[k]).all(1)
        )
        meets &= _cross(ends - starts, a - starts) * _cross(ends - starts, b - starts) <= 0
        if meets.sum() > 3 or _area(rings[owners[k]]) == 0:
            other = names[owners[meets].max()]
            raise ValueError(
                f"an edge of {names[owners[k]]} from {a.tolist()} crosses or touches {other}. List the corners in "
                "order."
            )
    for k, hole in enumerate(rings[1:], 1):
        if [j for j, ring in enumerate(rings) if j != k and _encloses(ring, hole[0])] != [0]:
            raise ValueError(f"{names[k]} must lie inside the outline, and outside the other holes.")
