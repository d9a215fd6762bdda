"""Whole jobs, for each contestant. All are on unstructured triangles with u = 0 on the boundary, but for the beam.

loads      32 unit point loads, each solved for.
steps      200 backward Euler steps of du/dt - div(p grad u) = 1, from zero to t = 0.1.
modes      The 10 lowest eigenvalues.
contrast   -div(p grad u) = 1, with p = 1 or 1e6 at random in each cell.
helmholtz  -div(p grad u) - 1500 u = 1, which has about five wavelengths across.
beam       A 4 by 1 cantilever in plane stress with E = p, of quadratic cells, under its own weight.

Each `prepare` gives a function of p, one value a cell, that assembles, factors and solves.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import problems
from scipy.spatial import Delaunay

NODES = {"loads": 10_000, "steps": 20_000, "modes": 20_000, "contrast": 100_000, "helmholtz": 100_000, "beam": 4_200}
PLACES = np.random.default_rng(2).uniform(0.1, 0.9, (32, 2))
STEPS, END, MODES, WAVE, NU = 200, 0.1, 10, 1500.0, 0.3
# An eigenvalue's error is about the square of its mode's.
TOLERANCE, MODE_TOLERANCE = problems.TOLERANCE, 1e-6
Run = Callable[[np.ndarray], np.ndarray]


class Job(NamedTuple):
    name: str
    points: np.ndarray
    cells: np.ndarray

    def draw(self, random: np.random.Generator) -> np.ndarray:
        count = len(self.cells)
        return 1e6 ** random.integers(2, size=count) if self.name == "contrast" else random.uniform(1, 2, count)


def make_job(name: str, size: float = 1) -> Job:
    if name != "beam":
        square = problems.square(NODES[name] * size)
        return Job(name, square.points, square.cells)
    side = round((NODES[name] * size / 4) ** 0.5)
    points = np.indices((4 * side + 1, side + 1)).reshape(2, -1).T / side
    points += np.random.default_rng(0).uniform(-0.3, 0.3, points.shape) / side * ((points > 0) & (points < [4, 1]))
    return Job(name, points, Delaunay(points).simplices)


def jaxfem_model(job: Job, solver: str | None) -> tuple[Any, Callable[[Any, Any], Any]]:
    """The space, and the job as a function of it and p."""
    import jax

    import jaxfem as fem

    jax.config.update("jax_enable_x64", True)
    mesh, beam = fem.Mesh(job.points, job.cells), job.name == "beam"
    V = fem.lagrange(fem.mark(mesh, {"wall": lambda x: x[0] < 1e-9}), 2, components=2) if beam else fem.lagrange(mesh)
    terms = {"bcs": {"wall" if beam else "boundary": fem.Dirichlet(0.0)}, "solver": solver, "tol": TOLERANCE}

    def model(V: fem.Space, values: Any) -> Any:
        p = fem.PerCell(values)
        if job.name == "loads":
            return jax.vmap(lambda x: fem.solve(V, p=p, f=fem.PointSources(x, 1.0), **terms))(PLACES)
        if job.name == "steps":
            return fem.evolve(
                V, 0.0, np.linspace(0, END, STEPS + 1), p=p, f=1.0, method="backward_euler", at=END, **terms
            )
        if job.name == "modes":
            return fem.eigenmodes(V, MODES, p=p, **terms | {"tol": MODE_TOLERANCE})[0]
        if beam:
            return fem.solve_form(V, fem.plane_stress, coefficients={"E": p, "nu": NU}, f=[0, -1], **terms)[
                : len(job.points)
            ]
        return fem.solve(V, p=p, q=-WAVE if job.name == "helmholtz" else None, f=1.0, **terms)

    return V, model


def prepare_jaxfem(job: Job, solver: str | None = None) -> Run:
    import jax

    V, model = jaxfem_model(job, solver)
    compiled = jax.jit(model)
    return lambda p: np.asarray(compiled(V, p))


def prepare_skfem(job: Job) -> Run:
    """SuperLU in symmetric mode, factored once, with the least quadrature that is exact."""
    import skfem
    from scipy.sparse import linalg
    from skfem.helpers import ddot, dot, grad, sym_grad, trace
    from skfem.models.poisson import mass, unit_load

    mesh, beam = skfem.MeshTri(job.points.T.copy(), job.cells.T.copy()), job.name == "beam"
    element = skfem.ElementVector(skfem.ElementTriP2()) if beam else skfem.ElementTriP1()
    basis = skfem.Basis(mesh, element, intorder=2)
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] < 1e-9) if beam else basis.get_dofs())
    sources = basis.probes(PLACES.T).T.toarray()[free] if job.name == "loads" else None

    def stiffness(u: Any, v: Any, w: Any) -> Any:
        if not beam:
            return w.p * dot(grad(u), grad(v))
        return w.p * (ddot(sym_grad(u), sym_grad(v)) / (1 + NU) + NU / (1 - NU**2) * trace(grad(u)) * trace(grad(v)))

    def run(p: np.ndarray) -> np.ndarray:
        A = skfem.BilinearForm(stiffness).assemble(basis, p=np.repeat(p[:, None], basis.X.shape[1], 1))[free][:, free]
        M = mass.assemble(basis)[free][:, free] if job.name in ("steps", "modes", "helmholtz") else None
        A = A + M * (STEPS / END) if job.name == "steps" else A - WAVE * M if job.name == "helmholtz" else A
        lu = linalg.splu(A.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=1e-3, options={"SymmetricMode": True})
        if job.name == "modes":
            inverse = linalg.LinearOperator(A.shape, lu.solve, dtype=float)
            return np.sort(linalg.eigsh(A, MODES, M, sigma=0, OPinv=inverse, tol=MODE_TOLERANCE)[0])
        load = (
            sources
            if job.name == "loads"
            else (skfem.LinearForm(lambda v, _: -v[1]) if beam else unit_load).assemble(basis)[free]
        )
        u, x = np.zeros((basis.N, *load.shape[1:])), lu.solve(load)
        for _ in range(STEPS - 1 if job.name == "steps" else 0):
            x = lu.solve(load + M @ x * (STEPS / END))
        u[free] = x
        return u[basis.nodal_dofs].T if beam else u.T

    return run


def prepare_ngsolve(job: Job) -> Run:
    """Its sparse Cholesky factors, on every core. The modes are by SciPy's `eigsh` on those factors."""
    import ngsolve as ng
    from scipy.sparse import linalg
    from with_ngsolve import make_mesh

    mesh, beam = make_mesh(job.points, job.cells), job.name == "beam"
    space = ng.VectorH1(mesh, order=2) if beam else ng.H1(mesh, order=1, dirichlet="outside")
    (u, v), p, free = space.TnT(), ng.GridFunction(ng.L2(mesh, order=0)), ng.BitArray(space.FreeDofs())
    for edge in mesh.Elements(ng.BND) if beam else ():
        if all(job.points[vertex.nr, 0] < 1e-9 for vertex in edge.vertices):
            for dof in space.GetDofNrs(edge):
                free[dof] = False
    strains = [ng.Sym(ng.Grad(w)) for w in (u, v)] if beam else []
    stiffness = (
        ng.InnerProduct(*strains) / (1 + NU) + NU / (1 - NU**2) * ng.div(u) * ng.div(v)
        if beam
        else ng.grad(u) * ng.grad(v)
    )
    shift = {"steps": STEPS / END, "helmholtz": -WAVE}.get(job.name)
    x, y = (ng.GridFunction(space).vec for _ in range(2))
    sources = []
    for place in PLACES if job.name == "loads" else ():
        source = ng.LinearForm(space)
        source += v(*place)
        sources.append(source.Assemble().vec)

    def applied(matrix: Any, values: Any) -> np.ndarray:
        x.FV().NumPy()[:] = values
        y.data = matrix * x
        return y.FV().NumPy().copy()

    def run(values: np.ndarray) -> np.ndarray:
        p.vec.FV().NumPy()[:] = values
        with ng.TaskManager():
            A = (
                ng.BilinearForm((p * stiffness + shift * u * v if shift else p * stiffness) * ng.dx, symmetric=True)
                .Assemble()
                .mat
            )
            inverse = A.Inverse(free, inverse="sparsecholesky")
            M = ng.BilinearForm(u * v * ng.dx).Assemble().mat if job.name in ("steps", "modes") else None
            if job.name == "loads":
                return np.array([applied(inverse, load.FV().NumPy()) for load in sources])
            if job.name == "modes":
                A, M, inverse = (
                    linalg.LinearOperator((space.ndof,) * 2, functools.partial(applied, each), dtype=float)
                    for each in (A, M, inverse)
                )
                return np.sort(linalg.eigsh(A, MODES, M, sigma=0, OPinv=inverse, tol=MODE_TOLERANCE)[0])
            load = ng.LinearForm((-v[1] if beam else v) * ng.dx).Assemble().vec.FV().NumPy()
            found = applied(inverse, load)
            for _ in range(STEPS - 1 if job.name == "steps" else 0):
                found = applied(inverse, load + shift * applied(M, found))
        return found.reshape(2, -1).T[: len(job.points)] if beam else found

    return run


CONTESTANTS: dict[str, Callable[[Job], Run]] = {
    "default": prepare_jaxfem,
    "direct": functools.partial(prepare_jaxfem, solver="direct"),
    "skfem": prepare_skfem,
    "ngsolve": prepare_ngsolve,
}
