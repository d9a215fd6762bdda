"""Answers `compliance.py`'s commands, one a line, for one contestant. A peer's environment need not hold jaxfem.

heat        -div(k grad u) = 1 in a unit cube of 62³ cells, which has 250,047 unknowns.
cantilever  A 2 by 1 by 1 block of 50 × 25 × 25 cells with nu = 0.3, under its own weight. It has 103,428 unknowns.

Both are held at x = 0. The conductivity, or Young's modulus, is the cube of a density between 0.3 and 1 in each cell.
Each `prepare` gives a function from the densities to the compliance, which is the load's work, and its gradient.
"""

import contextlib
import importlib
import json
import logging
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from timing import peak_memory

TOLERANCE, NU, WEIGHT = 1e-8, 0.3, [0.0, 0.0, -1.0]
Run = Callable[[np.ndarray], tuple[Any, Any]]


class Block(NamedTuple):
    points: np.ndarray
    cells: np.ndarray
    elastic: bool


def make_block(job: str, size: float) -> Block:
    counts = np.round(np.array([62, 62, 62] if job == "heat" else [50, 25, 25]) * size ** (1 / 3)).astype(int)
    numbers = np.arange(np.prod(counts + 1)).reshape(counts + 1)
    corners = [numbers[i, j, k] for k in (0, 1) for i, j in ((0, 0), (1, 0), (1, 1), (0, 1))]
    cells = numbers[:-1, :-1, :-1].reshape(-1, 1) + corners
    return Block(np.indices(counts + 1).reshape(3, -1).T / counts[1], cells, job == "cantilever")


def prepare_jaxfem(block: Block, solver: str) -> Run:
    import jax

    import jaxfem as fem

    jax.config.update("jax_enable_x64", True)
    mesh = fem.mark(fem.Mesh(block.points, block.cells, "hexahedron"), {"wall": lambda x: x[0] < 1e-9})
    V = fem.lagrange(mesh, components=3) if block.elastic else fem.lagrange(mesh)
    terms = {"bcs": {"wall": fem.Dirichlet(0.0)}, "tol": TOLERANCE, "solver": None if solver == "default" else solver}

    def compliance(density: Any, V: fem.Space) -> Any:
        k = fem.PerCell(density**3)
        if not block.elastic:
            return fem.integrate(V, fem.solve(V, p=k, f=1.0, **terms))
        u = fem.solve_form(V, fem.linear_elastic, coefficients={"E": k, "nu": NU}, f=WEIGHT, **terms)
        return -fem.integrate(V, u)[2]

    both = jax.jit(jax.value_and_grad(compliance))
    return lambda density: both(density, V)


def prepare_jax_fem(block: Block, solver: str) -> Run:
    """The solver is "jax", for its BiCGStab with Jacobi's preconditioner, or PETSc's method and preconditioner."""
    import jax
    import jax.numpy as jnp
    from jax_fem.generate_mesh import Mesh
    from jax_fem.problem import Problem
    from jax_fem.solver import ad_wrapper
    from petsc4py import PETSc

    logging.getLogger("jax_fem").setLevel(logging.ERROR)
    PETSc.Options().setValue("ksp_rtol", TOLERANCE)
    load = jnp.array(WEIGHT if block.elastic else [1.0])

    def flux(du: Any, k: Any) -> Any:
        if not block.elastic:
            return k * du
        return k / (1 + NU) * ((du + du.T) / 2 + NU / (1 - 2 * NU) * jnp.trace(du) * jnp.eye(3))

    class Body(Problem):
        def get_tensor_map(self) -> Any:
            return flux

        def get_mass_map(self) -> Any:
            return lambda u, x, k: -load

        def set_params(self, density: Any) -> None:
            self.internal_vars = [jnp.repeat(density[:, None] ** 3, self.fes[0].num_quads, 1)]

    held = [[lambda x: x[0] < 1e-9] * len(load), list(range(len(load))), [lambda x: 0.0] * len(load)]
    body = Body(Mesh(block.points, block.cells), len(load), 3, "HEX8", dirichlet_bc_info=held)
    petsc = dict(zip(("ksp_type", "pc_type"), solver.split("+")))
    linear = {"jax_solver": {}} if solver == "jax" else {"petsc_solver": petsc}
    solve, field = ad_wrapper(body, {"newton": {"linear": linear}}, linear), body.fes[0]
    volumes = np.bincount(block.cells.ravel(), np.ravel(field.JxW @ field.shape_vals))
    return jax.value_and_grad(lambda density: volumes @ solve(density)[0] @ load)


def prepare_torchfem(block: Block, solver: str) -> Run:
    """The solver is its method and preconditioner. "direct" is Pardiso, where pypardiso is installed."""
    import torch
    import torchfem
    from torchfem.materials import IsotropicConductivity3D, IsotropicElasticity3D

    torch.set_default_dtype(torch.float64)
    points, cells = torch.from_numpy(block.points), torch.from_numpy(block.cells)
    options = dict(zip(("method", "preconditioner"), solver.split("+")), stol=TOLERANCE)

    def material(k: Any) -> Any:
        return IsotropicElasticity3D(k, NU * torch.ones(len(k))) if block.elastic else IsotropicConductivity3D(k)

    body = (torchfem.Solid if block.elastic else torchfem.SolidHeat)(points, cells, material(torch.ones(len(cells))))
    load = body.integrate_body_load(torch.tensor(WEIGHT if block.elastic else [1.0]))
    setattr(body, "forces" if block.elastic else "heat_flux", load)
    body.constraints[points[:, 0] < 1e-9] = True

    def run(values: np.ndarray) -> tuple[Any, Any]:
        density = torch.from_numpy(values).requires_grad_()
        body.material = material(density**3)
        compliance = (body.solve(differentiable_parameters=density, **options)[0] * load).sum()
        return compliance.detach(), torch.autograd.grad(compliance, density)[0]

    return run


def main(package: str, solver: str, job: str, size: str) -> None:
    """Each line is a seed for the densities. The first call's time includes all the set-up, but not the imports."""
    block, run = make_block(job, float(size)), None
    with contextlib.redirect_stdout(sys.stderr):
        importlib.import_module("jax_fem.solver" if package == "jax_fem" else package)
    for seed in sys.stdin:
        density, began = np.random.default_rng(int(seed)).uniform(0.3, 1, len(block.cells)), time.perf_counter()
        with contextlib.redirect_stdout(None):
            run = run or globals()[f"prepare_{package}"](block, solver)
            value, gradient = map(np.asarray, run(density))
        seconds, sample = time.perf_counter() - began, gradient[:: len(gradient) // 1000 + 1].tolist()
        found = {"seconds": seconds, "memory": peak_memory(), "value": float(value), "gradient": sample}
        print(json.dumps(found), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
