"""Tracing a failed solve back to the mesh."""

from jax import Array

from jaxfem.base.arrays import tally
from jaxfem.base.drivers import stop_gradient, xp
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import when
from jaxfem.linear.verdict import Info, Status
from jaxfem.problem.problem import Problem
from jaxfem.spaces.fields import Fields, lead
from jaxfem.spaces.geometry import cell_geometry
from jaxfem.spaces.quadrature_points import in_cells


def diagnose(problem: Problem, info: Info) -> Info:
    """The verdict with the cell at fault. Linear solvers know no cells, and leave a node in its place.

    It only renames a failure. So results should not depend on it, and it is then dropped where `info` is not used.
    """
    V = lead(problem.V)
    V = replace(V, mesh=replace(V.mesh, points=stop_gradient(V.mesh.points)))

    def inverted_cell() -> Array:
        """The first cell that a move has flattened or turned inside out, or -1."""
        bad = xp.isnan(cell_geometry(V, in_cells(V, problem.rule)).measure).any(0)
        (last,) = tally(maxima=[xp.where(bad, V.n_cells - xp.arange(V.n_cells, dtype=xp.int32), 0)])
        return xp.where(last > 0, V.n_cells - last, -1)

    cell = xp.where(info.status == Status.NOT_HELD, xp.asarray(V.homes)[info.cell] // V.element.size, -1)
    if isinstance(problem.V, Fields):
        cell = xp.where(
            (info.status == Status.FIELD_NOT_FIXED) | (info.status == Status.UNSTABLE_PAIR), info.cell, cell
        )
        info = replace(info, fields=tuple(name for name, W in problem.V.spaces.items() for _ in range(W.width)))
    inverted = when(~info.converged, inverted_cell, xp.int32(-1))
    return replace(info, cell=cell).overruled(inverted >= 0, Status.INVERTED_CELL, inverted)
