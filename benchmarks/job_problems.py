"""Whole jobs, for each contestant. All are on unstructured triangles with u = 0 on the boundary, but for the beam.

loads      32 unit point loads, each solved for.
steps      200 backward Euler steps of du/dt - div(p grad u) = 1, from zero to t = 0.1.
moving     The same steps, with a Gaussian source that goes once round a circle in place of the 1.
modes      The 10 lowest eigenvalues.
contrast   -div(p grad u) = 1, with p = 1 or 1e6 at random in each cell.
helmholtz  -div(p grad u) - 1500 u = 1, which has about five wavelengths across.
beam       A 4 by 1 cantilever in plane stress with E = p, of quadratic cells, under its own weight.
fields     A data set of 64 solves of -div(p grad u) = 1, on a grid of 64 by 64 or 128 by 128 bilinear nodes. log p is a
           Gaussian field with a deviation of 1.5 and Matérn's covariance, of smoothness 1 and length 0.1.

Each `prepare` gives a function of p, one value a cell, that assembles, factors and solves.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import problems
from scipy.spatial import Delaunay

NODES = {"loads": 10_000, "steps": 20_000, "moving": 20_000, "modes": 20_000}
NODES |= {"contrast": 100_000, "helmholtz": 100_000, "beam": 4_200, "fields 64": 64**2, "fields 128": 128**2}
IN_NGSOLVE = "loads", "steps", "modes", "contrast", "helmholtz", "beam"
PLACES = np.random.default_rng(2).uniform(0.1, 0.9, (32, 2))
STEPS, END, MODES, WAVE, NU = 200, 0.1, 10, 1500.0, 0.3
MEMBERS, DEVIATION, LENGTH = 64, 1.5, 0.1
# An eigenvalue's error is about the square of its mode's.
TOLERANCE, MODE_TOLERANCE = problems.TOLERANCE, 1e-6
Run = Callable[[np.ndarray], np.ndarray]


class Job(NamedTuple):
    name: str
    points: np.ndarray
    cells: np.ndarray

    def draw(self, random: np.random.Generator) -> np.ndarray:
        count = len(self.cells)
        if self.name.startswith("fields"):
            return np.exp(DEVIATION * gaussian_fields(random, round(count**0.5))).reshape(MEMBERS, count)
        return 1e6 ** random.integers(2, size=count) if self.name == "contrast" else random.uniform(1, 2, count)


def gaussian_fields(random: np.random.Generator, side: int) -> np.ndarray:
    """Of unit variance. They are cut from periodic ones that are twice as wide."""
    waves = 2 * np.pi * np.fft.fftfreq(2 * side, 1 / side)
    amplitudes = 1 / (8 / LENGTH**2 + waves**2 + waves[:, None] ** 2)
    noise = np.fft.fft2(random.normal(size=(MEMBERS, 2 * side, 2 * side)))
    return np.fft.ifft2(noise * amplitudes).real[:, :side, :side] / np.sqrt((amplitudes**2).mean())


def moving_source(xp: Any, x: Any, t: Any) -> Any:
    angle = 2 * np.pi * t / END
    return xp.exp(-((x[0] - 0.5 - xp.cos(angle) / 4) ** 2 + (x[1] - 0.5 - xp.sin(angle) / 4) ** 2) / 0.005)


def make_job(name: str, size: float = 1) -> Job:
    if name.startswith("fields"):
        side = round((NODES[name] * size) ** 0.5)
        corners = np.arange(side**2).reshape(side, side)[:-1, :-1].reshape(-1, 1)
        return Job(name, np.indices((side, side)).reshape(2, -1).T / (side - 1), corners + [0, side, side + 1, 1])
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
    fields, beam = job.name.startswith("fields"), job.name == "beam"
    mesh = fem.Mesh(job.points, job.cells, "quadrilateral" if fields else "triangle")
    V = fem.lagrange(fem.mark(mesh, {"wall": lambda x: x[0] < 1e-9}), 2, components=2) if beam else fem.lagrange(mesh)
    terms = {"bcs": {"wall" if beam else "boundary": fem.Dirichlet(0.0)}, "solver": solver, "tol": TOLERANCE}

    def model(V: fem.Space, values: Any) -> Any:
        if fields:
            return fem.batch(lambda own: fem.solve(V, p=fem.PerCell(own), f=1.0, **terms), values)
        p = fem.PerCell(values)
        if job.name == "loads":
            return jax.vmap(lambda x: fem.solve(V, p=p, f=fem.PointSources(x, 1.0), **terms))(PLACES)
        if job.name in ("steps", "moving"):
            f = 1.0 if job.name == "steps" else fem.InTime(lambda t: lambda x: moving_source(jax.numpy, x, t))
            return fem.evolve(
                V, 0.0, np.linspace(0, END, STEPS + 1), p=p, f=f, method="backward_euler", at=END, **terms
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

    fields, beam, in_time = job.name.startswith("fields"), job.name == "beam", job.name in ("steps", "moving")
    mesh = (skfem.MeshQuad if fields else skfem.MeshTri)(job.points.T.copy(), job.cells.T.copy())
    element = skfem.ElementVector(skfem.ElementTriP2()) if beam else mesh.elem()
    basis = skfem.Basis(mesh, element, intorder=2)
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] < 1e-9) if beam else basis.get_dofs())
    sources = basis.probes(PLACES.T).T.toarray()[free] if job.name == "loads" else None
    places = np.asarray(basis.global_coordinates())

    def stiffness(u: Any, v: Any, w: Any) -> Any:
        if not beam:
            return w.p * dot(grad(u), grad(v))
        return w.p * (ddot(sym_grad(u), sym_grad(v)) / (1 + NU) + NU / (1 - NU**2) * trace(grad(u)) * trace(grad(v)))

    def load_at(step: int) -> np.ndarray:
        if job.name != "moving":
            return (skfem.LinearForm(lambda v, _: -v[1]) if beam else unit_load).assemble(basis)[free]
        # Outside the form, it is evaluated once and not for each node of a cell.
        source = moving_source(np, places, END * step / STEPS)
        return skfem.LinearForm(lambda v, w: w.f * v).assemble(basis, f=source)[free]

    def one(p: np.ndarray, load: np.ndarray) -> np.ndarray:
        A = skfem.BilinearForm(stiffness).assemble(basis, p=np.repeat(p[:, None], basis.X.shape[1], 1))[free][:, free]
        M = mass.assemble(basis)[free][:, free] if in_time or job.name in ("modes", "helmholtz") else None
        A = A + M * (STEPS / END) if in_time else A - WAVE * M if job.name == "helmholtz" else A
        lu = linalg.splu(A.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=1e-3, options={"SymmetricMode": True})
        if job.name == "modes":
            inverse = linalg.LinearOperator(A.shape, lu.solve, dtype=float)
            return np.sort(linalg.eigsh(A, MODES, M, sigma=0, OPinv=inverse, tol=MODE_TOLERANCE)[0])
        u, x = np.zeros((basis.N, *load.shape[1:])), lu.solve(load)
        for step in range(2, STEPS + 1) if in_time else ():
            x = lu.solve((load_at(step) if job.name == "moving" else load) + M @ x * (STEPS / END))
        u[free] = x
        return u[basis.nodal_dofs].T if beam else u.T

    def run(p: np.ndarray) -> np.ndarray:
        load = sources if job.name in ("loads", "modes") else load_at(1)
        return np.array([one(own, load) for own in p]) if fields else one(p, load)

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
