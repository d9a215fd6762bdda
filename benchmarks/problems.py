"""The benchmark's problems, as plain arrays that every contestant starts from.

line, lines  -(p u')' = x - 3/2 on (1, 2), p = 1 + s (x - 1), u(1) = 0, p u'(2) = 2; cubic cells.
wavy         The same, with a load of a sine, a cosine and an exponential.
square, cube -div(p grad u) = 1, p = 1 + s x y, u = 0 on the boundary; unstructured, points shuffled.
membranes    Aristoff and Bangerth's membrane, with 64 stiffnesses and 169 readings.
block        A unit cube of elastic material, E = s and nu = 0.3, held at x = 0, under its own weight.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.spatial import Delaunay

TOLERANCE = 1e-8
SENSORS = (np.indices((13, 13)).reshape(2, -1).T + 1) / 14


@dataclass
class Problem:
    """`inputs` holds one row of coefficients for each problem of a batch, or is one number."""

    kind: str
    degree: int
    inputs: np.ndarray
    points: np.ndarray = field(default_factory=lambda: np.zeros(0))
    cells: np.ndarray = field(default_factory=lambda: np.zeros(0))


def wavy_load(xp: Any, x: Any) -> Any:
    """For u = exp(1 - x) sin(5πx) and p = x. `xp` is NumPy or `jax.numpy`."""
    k = 5 * np.pi
    return xp.exp(1 - x) * ((1 + (k**2 - 1) * x) * xp.sin(k * x) + k * (2 * x - 1) * xp.cos(k * x))


def line(cells: int, kind: str = "line") -> Problem:
    return Problem(kind, 3, np.array(1.0), np.linspace(1, 2, cells + 1))


def lines(count: int) -> Problem:
    return Problem("lines", 3, np.linspace(0, 1, count), np.linspace(1, 2, 101))


def membranes(count: int) -> Problem:
    return Problem("membranes", 1, np.exp(np.random.default_rng(0).normal(size=(count, 64))))


def square(unknowns: int, degree: int = 1) -> Problem:
    """The Delaunay triangles of a grid whose inner points are shaken by 0.3 of their spacing."""
    side = round(unknowns**0.5 / degree)
    points = np.indices((side, side)).reshape(2, -1).T / (side - 1)
    shake = np.random.default_rng(0).uniform(-0.3, 0.3, points.shape) / (side - 1)
    points += shake * ((points > 0) & (points < 1))
    return Problem("diffusion", degree, np.array(1.0), *_shuffled(points, Delaunay(points).simplices))


def cube(unknowns: int) -> Problem:
    return Problem("diffusion", 1, np.array(1.0), *_tetrahedra(unknowns))


def block(unknowns: int) -> Problem:
    return Problem("block", 1, np.array(1.0), *_tetrahedra(unknowns // 3))


def _tetrahedra(count: int) -> tuple[np.ndarray, np.ndarray]:
    import gmsh

    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.Algorithm3D", 10)
    gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", 1 / ((count / 0.6) ** (1 / 3) - 3))
    gmsh.model.mesh.generate(3)
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    used, cells = np.unique(gmsh.model.mesh.getElementsByType(4)[1], return_inverse=True)
    gmsh.finalize()
    order = np.argsort(tags)
    return _shuffled(coordinates.reshape(-1, 3)[order[np.searchsorted(tags[order], used)]], cells.reshape(-1, 4))


def _shuffled(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.random.default_rng(1).permutation(len(points))
    return points[order], np.argsort(order).astype(np.int32)[cells]
