"""The diffusion problems in NGSolve, on every core, with whichever of its solvers is fastest on them."""

import time
from collections.abc import Callable

import netgen.meshing
import ngsolve
import numpy as np
import skfem
from problems import TOLERANCE, Problem


def prepare(problem: Problem) -> Callable[[np.ndarray], np.ndarray]:
    dim = problem.points.shape[1]
    space = ngsolve.H1(make_mesh(problem.points, problem.cells), order=problem.degree, dirichlet="outside")
    u, v = space.TnT()

    def solve(s: np.ndarray, method: str) -> np.ndarray:
        with ngsolve.TaskManager():
            # The bonus gives the same quadrature order as the others have.
            integrand = (1 + float(s) * ngsolve.x * ngsolve.y) * ngsolve.grad(u) * ngsolve.grad(v)
            form = ngsolve.BilinearForm(integrand * ngsolve.dx(bonus_intorder=2), symmetric=method == "sparsecholesky")
            preconditioner = None if method == "sparsecholesky" else ngsolve.Preconditioner(form, method)
            form.Assemble()
            if preconditioner is None:
                inverse = form.mat.Inverse(space.FreeDofs(), inverse=method)
            else:
                inverse = ngsolve.CGSolver(
                    form.mat, preconditioner.mat, tol=TOLERANCE, maxiter=10_000, printrates=False
                )
            solution = ngsolve.GridFunction(space)
            solution.vec.data = inverse * ngsolve.LinearForm(v * ngsolve.dx).Assemble().vec
        return solution.vec.FV().NumPy()[: len(problem.points)].copy()

    def seconds(method: str) -> float:
        start = time.perf_counter()
        solve(problem.inputs, method)
        return time.perf_counter() - start

    methods = ["h1amg", "local"] if dim == 3 else ["sparsecholesky", "h1amg" if problem.degree == 1 else "bddc"]
    fastest = min(methods, key=seconds)
    return lambda s: solve(s, fastest)


def make_mesh(points: np.ndarray, cells: np.ndarray) -> ngsolve.Mesh:
    dim = points.shape[1]
    topology = (skfem.MeshTri if dim == 2 else skfem.MeshTet)(points.T.copy(), cells.T.copy())
    mesh = netgen.meshing.Mesh(dim=dim)
    mesh.AddPoints(np.pad(points, ((0, 0), (0, 3 - dim))))
    for name, size, rows in (
        ("inside", dim, cells),
        ("outside", dim - 1, topology.facets.T[topology.boundary_facets()]),
    ):
        mesh.AddElements(
            dim=size, index=mesh.AddRegion(name, dim=size), data=np.ascontiguousarray(rows, np.int32), base=0
        )
    return ngsolve.Mesh(mesh)
