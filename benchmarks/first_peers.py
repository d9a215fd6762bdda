"""The jobs of first_jobs.py in scikit-fem, and in plain JAX with no checks. Only the meshes' arrays come from jaxfem.

Plain JAX solves linear problems by CG with Jacobi's preconditioner, and Newton's steps by dense LU.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import skfem
from first_jobs import FURTHER, conductivity
from job_problems import make_job, prepare_skfem
from scipy.sparse import linalg  # noqa: F401  scikit-fem would import it during the first job.
from skfem.helpers import dot, grad
from skfem.models.poisson import unit_load

import jaxfem as fem

Job = Callable[[], Iterator[Any]]
# The basis functions at the middles of a triangle's edges, which integrate quadratics exactly.
MIDDLES = (1 - np.eye(3)) / 2


def skfem_basis(n: int) -> skfem.Basis:
    mesh = fem.rectangle((0, 0), (1, 1), (n, n))
    return skfem.Basis(skfem.MeshTri(mesh.points.T.copy(), mesh.cells.T.copy()), skfem.ElementTriP1())


def skfem_solution(basis: skfem.Basis, p: Callable[[Any], Any]) -> np.ndarray:
    A = skfem.BilinearForm(lambda u, v, w: p(w.x) * dot(grad(u), grad(v))).assemble(basis)
    return skfem.solve(*skfem.condense(A, unit_load.assemble(basis), D=basis.get_dofs()))


def skfem_solve() -> Iterator[Any]:
    yield
    u = skfem_solution(basis := skfem_basis(32), conductivity)
    left = basis.boundary(basis.mesh.facets_satisfying(lambda x: x[0] == 0))
    flux = skfem.Functional(lambda w: conductivity(w.x) * dot(grad(w.u), w.n)).assemble(left, u=u)
    yield np.append(basis.probes(np.array([[0.3], [0.4]])) @ u, flux)


def skfem_meshes() -> Iterator[Any]:
    yield skfem_solution(skfem_basis(32), conductivity)
    yield np.array([skfem_solution(skfem_basis(n), conductivity).max() for n in FURTHER])


def skfem_nonlinear() -> Iterator[Any]:
    yield
    basis = skfem_basis(16)
    residual = skfem.LinearForm(lambda v, w: (1 + w.u**2) * dot(grad(w.u), grad(v)) - 10 * v)
    tangent = skfem.BilinearForm(lambda d, v, w: dot((1 + w.u**2) * grad(d) + 2 * w.u * d * grad(w.u), grad(v)))
    u, step = basis.zeros(), np.inf
    while np.abs(step).max() > 1e-8:
        system = (form.assemble(basis, u=u) for form in (tangent, residual))
        u = u - (step := skfem.solve(*skfem.condense(*system, D=basis.get_dofs())))
    yield u.max()


def skfem_beam() -> Iterator[Any]:
    job = make_job("beam")
    yield
    yield prepare_skfem(job)(job.draw(np.random.default_rng(0))).min()


def skfem_batch() -> Iterator[Any]:
    basis = skfem_basis(16)
    yield
    yield sum(skfem_solution(basis, lambda x, a=a: 1 + a * x[0]).max() for a in np.linspace(2, 3, 64))


def skfem_compiled() -> Iterator[Any]:
    yield
    yield skfem_solution(skfem_basis(64), lambda x: 1.0).sum()


class Plain:
    """Linear triangles on the unit square, with u = 0 all round."""

    def __init__(self, n: int) -> None:
        mesh = fem.rectangle((0, 0), (1, 1), (n, n))
        self.cells, self.corners = mesh.cells, mesh.points[mesh.cells]
        self.free = ((mesh.points > 0) & (mesh.points < 1)).all(1)
        edges = self.corners[:, 1:] - self.corners[:, :1]
        self.areas = np.abs(np.linalg.det(edges)) / 2
        self.slopes = np.linalg.inv(edges) @ np.array([[-1, 1, 0], [-1, 0, 1]])

    def summed(self, local: Any) -> Any:
        return jax.ops.segment_sum(local.ravel(), self.cells.ravel(), len(self.free))

    def residual(self, p: Any, u: Any, f: float = 0.0) -> Any:
        flux = p[:, None] * (self.slopes * (self.free * u)[self.cells][:, None]).sum(2)
        local = self.areas[:, None] * ((self.slopes * flux[:, :, None]).sum(1) - f / 3)
        return jnp.where(self.free, self.summed(local), u)

    def solve(self, p: Any) -> Any:
        diagonal = self.summed((p * self.areas)[:, None] * (self.slopes**2).sum(1))
        load = -self.residual(p, jnp.zeros(len(self.free)), 1.0)
        return jax.scipy.sparse.linalg.cg(lambda u: self.residual(p, u), load, tol=1e-12, M=lambda r: r / diagonal)[0]

    def peak(self, p: Callable[[Any], Any]) -> Any:
        return self.solve(p((MIDDLES @ self.corners).T).mean(0)).max()


def plain_meshes() -> Iterator[Any]:
    def peak(n: int) -> Any:
        return jax.jit(lambda: Plain(n).peak(lambda x: conductivity(jnp.asarray(x))))()

    yield peak(32)
    yield np.array([peak(n) for n in FURTHER])


def plain_nonlinear() -> Iterator[Any]:
    yield
    square = Plain(16)

    def newton(f: Any) -> Any:
        def residual(u: Any) -> Any:
            return square.residual((1 + (u[square.cells] @ MIDDLES) ** 2).mean(1), u, f)

        def step(state: tuple[Any, Any]) -> tuple[Any, Any]:
            change = jnp.linalg.solve(jax.jacfwd(residual)(state[0]), residual(state[0]))
            return state[0] - change, jnp.abs(change).max()

        return jax.lax.while_loop(lambda state: state[1] > 1e-8, step, (jnp.zeros(len(square.free)), 1.0))[0]

    yield np.asarray(jax.jit(newton)(10.0)).max()


def plain_compiled(transform: Callable[[Any], Any] = lambda function: function) -> Iterator[Any]:
    yield
    square = Plain(64)
    yield np.asarray(jax.jit(transform(lambda p: square.solve(p).sum()))(np.ones(len(square.cells)))).sum()


PEERS: dict[str, dict[str, Job]] = {
    "scikit-fem": {
        "solve": skfem_solve,
        "meshes": skfem_meshes,
        "nonlinear": skfem_nonlinear,
        "beam": skfem_beam,
        "batch": skfem_batch,
        "jit solve": skfem_compiled,
    },
    "plain JAX": {
        "meshes": plain_meshes,
        "jit solve": plain_compiled,
        "jit gradient": functools.partial(plain_compiled, jax.grad),
        "jit nonlinear": plain_nonlinear,
    },
}
