"""Naming parts of a mesh by their position."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxfem.base.checks import Numbers, require_function, require_type
from jaxfem.mesh.mesh import Mesh, cell_centres, host_coordinates, host_mesh, vertex_numbers, with_parts
from jaxfem.mesh.periodic import OF_THE_SPACING
from jaxfem.mesh.topology import all_facets, pair_sides

Predicate = Callable[[Any], Any]


def mark(
    mesh: Mesh,
    boundaries: Mapping[str, Predicate] | None = None,
    regions: Mapping[str, Predicate] | None = None,
    points: Mapping[str, Predicate | Numbers] | None = None,
) -> Mesh:
    """A mesh with more named parts, each given by a predicate on one point.

    A region takes the cells at whose centre the predicate holds. A boundary takes the outside facets
    where it holds at the centre or at every vertex. If there are none, it takes the inside facets where
    it holds at every vertex: an interior curve or surface. A point set takes the vertices at which it holds, or
    the vertices at a position or a list of them.

    A position that has no vertex is refused.

    Example:
        >>> mesh = fem.mark(fem.interval(0, 1, 4), regions={"core": lambda x: x < 0.5})
        >>> print(mesh.regions["core"])
        [0 1]
    """
    mesh = host_mesh(mesh)
    for parts in (boundaries, regions, points):
        require_type(parts or {}, Mapping, "each of boundaries, regions and points", "Write {name: predicate}.")
    return with_parts(
        mesh,
        {name: _matching_facets(mesh, name, test) for name, test in (boundaries or {}).items()},
        {name: _matching_cells(mesh, name, test) for name, test in (regions or {}).items()},
        {name: _matching_vertices(mesh, name, given) for name, given in (points or {}).items()},
    )


def _matching_facets(mesh: Mesh, name: str, predicate: Predicate) -> np.ndarray:
    facets = all_facets(mesh.cell, mesh.cells)
    outside, pairs = pair_sides(facets)
    at_vertices = _holds(name, predicate, mesh.points)[facets].all(1)
    chosen = outside[at_vertices[outside] | _holds(name, predicate, mesh.points[facets[outside]].mean(1))]
    if len(chosen) == 0:
        chosen = pairs[at_vertices[pairs[:, 0]], 0]
    return facets[_nonempty(mesh, chosen, f"boundary {name!r} matches no facet")]


def _matching_cells(mesh: Mesh, name: str, predicate: Predicate) -> np.ndarray:
    chosen = np.flatnonzero(_holds(name, predicate, cell_centres(mesh)))
    return _nonempty(mesh, chosen, f"region {name!r} matches no cell")


def _matching_vertices(mesh: Mesh, name: str, given: Predicate | Numbers) -> np.ndarray:
    from scipy.spatial import KDTree

    vertices = vertex_numbers(mesh)
    if callable(given):
        chosen = vertices[_holds(name, given, mesh.points[vertices])]
        return _nonempty(mesh, chosen, f"point set {name!r} matches no vertex")
    places = host_coordinates(given, f"the position of {name!r}")
    if places.ndim > 2 or places.shape[-1:] != (mesh.dim,) and (mesh.dim > 1 or places.ndim == 2):
        raise ValueError(
            f"point set {name!r} must be a predicate, one position ({mesh.dim},) or many (n, {mesh.dim}), but it has "
            f"shape {places.shape}."
        )
    places = places.reshape(-1, mesh.dim)
    distances, nearest = KDTree(mesh.points[vertices]).query(places, k=2)
    # Six digits may be all that a position has, but it must not lie a noticeable way towards the next vertex.
    if len(off := np.flatnonzero(distances[:, 0] > OF_THE_SPACING * distances[:, 1])):
        raise ValueError(
            f"point set {name!r} has no vertex at {places[off[0]].tolist()}. The nearest is at "
            f"{mesh.points[vertices[nearest[off[0], 0]]].tolist()}: take that one, or make a mesh with a vertex there."
        )
    return vertices[nearest[:, 0]]


def _nonempty(mesh: Mesh, chosen: np.ndarray, complaint: str) -> np.ndarray:
    if len(chosen) == 0:
        raise ValueError(
            f"the predicate for {complaint}. The mesh spans {mesh.points.min(0).tolist()} to "
            f"{mesh.points.max(0).tolist()}; compare with a tolerance, as in jnp.isclose(x[0], 1.0)."
        )
    return chosen


def _holds(name: str, predicate: Predicate, points: np.ndarray) -> np.ndarray:
    require_function(predicate, f"the predicate for {name!r}", "lambda x: x[0] < 0.5")
    points = points[:, 0] if points.shape[1] == 1 else points
    try:
        # Meshes are float64 whatever JAX's precision, and predicates often have tight tolerances.
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            answers = np.asarray(jax.vmap(predicate)(jax.numpy.asarray(points)))
    except jax.errors.JAXTypeError:
        answers = np.array([predicate(point) for point in points])
    if answers.shape != (len(points),) or answers.dtype != bool:
        raise ValueError(
            f"the predicate for {name!r} must return one truth value for one point, but it returns "
            f"{answers.dtype} of shape {answers.shape[1:]}."
        )
    return answers
