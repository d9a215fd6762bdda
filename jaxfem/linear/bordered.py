"""A bordered system, by solves with the matrix alone."""

import jax
import numpy as np
from jax import Array

from jaxfem.base.arrays import matmul, total
from jaxfem.base.drivers import at, each_row, xp
from jaxfem.base.pytree import replace
from jaxfem.linear.border import Map, Solve
from jaxfem.linear.constraints import Constraints
from jaxfem.linear.verdict import Info


def solve_with_borders(
    solve_free: Solve, product: Map, constraints: Constraints, load: Array, gap: Array, totals: tuple[Array, ...]
) -> tuple[Array, tuple[Array, ...], Info]:
    mean = constraints.mean
    if mean is None or not mean.balanced or len(constraints.borders) > 1:
        return solve_bordered(solve_free, product, constraints, load, gap, totals)
    x, multiplier, info = solve_balanced(solve_free, mean.volumes, load, *totals)
    return x, (multiplier,), info.unless_finite(x)


def solve_balanced(solve_pinned: Solve, volumes: Array, b: Array, total: Array) -> tuple[Array, Array, Info]:
    """`solve_bordered` in one solve, for a mean alone and a matrix whose rows and columns sum to zero.

    Summing the equations then gives the multiplier, and a constant can be added to x afterwards.
    """
    multiplier = b.sum(0) / volumes.sum()
    x, info = solve_pinned(b - multiplier * volumes)
    return x + (total - (volumes * x).sum(0)) / volumes.sum(), multiplier, info


def solve_bordered(
    solve_free: Solve, product: Map, constraints: Constraints, load: Array, gap: Array, totals: tuple[Array, ...]
) -> tuple[Array, tuple[Array, ...], Info]:
    """x, each border's unknowns, and the verdict. Only the last, small solve sees the totals.

    x combines a column for the load, one for each unknown and one for each pin. Every column satisfies the rows that
    `solve_free` does, so the totals and the pinned rows settle their weights.

    Args:
        solve_free: for the matrix with the borders' own in it, and zero where u is given, tied or pinned.
        product: the matrix without the borders'.
    """
    load, free, pinned = xp.where(constraints.untied, load, 0), constraints.free, constraints.pinned
    borders, ends = [border.wanting(None) for border in constraints.borders], np.cumsum([len(each) for each in totals])
    pins = np.concatenate([np.zeros(0, int), *(border.pins() for border in pinned)])
    guesses = [border.guesses(load) for border in borders]
    starts = xp.concatenate([gap[None], *guesses, *(border.shifts(free).astype(load.dtype) for border in pinned)])
    known = each_row(product)(starts)
    chosen, judges = zip(*(border.weigh(*own) for border, *own in zip(borders, guesses, xp.split(known[1:], ends))))
    kept = xp.pad(xp.concatenate(chosen), (1, len(pins)), constant_values=True)[:, None, None]
    starts, known = starts * kept, known * kept
    unknowns = xp.eye(len(starts), ends[-1], -1, load.dtype)

    def act(u: Array, z: Array) -> tuple[Array, Array]:
        forces, excesses = zip(*(border.act(u, own) for border, own in zip(borders, xp.split(z, ends[:-1]))))
        return total(forces), xp.concatenate(excesses)

    def conditions(residual: Array, excess: Array) -> Array:
        parts = (own + border.over_tied(residual) for border, own in zip(borders, xp.split(excess, ends[:-1])))
        return xp.concatenate([*parts, residual.ravel()[pins]])

    forces, excesses = each_row(act)(starts, unknowns)
    residuals = at(known + forces)[0].add(-load)
    responses, info = solve_together(solve_free, xp.where(constraints.solved_for, -residuals, 0))
    more_forces, more_excesses = each_row(act)(responses, 0 * unknowns)
    residuals = residuals + each_row(product)(responses) + more_forces
    table, columns = each_row(conditions)(residuals, excesses + more_excesses).T, starts + responses
    inverse = small_solve(table[:, 1:], xp.eye(len(table), dtype=load.dtype))
    weights = matmul(inverse, xp.pad(xp.concatenate(totals), (0, len(pins))) - table[:, 0])
    x = columns[0] + matmul(xp.moveaxis(columns[1:], 0, -1), weights)
    for judge, own in zip(judges, xp.split(xp.diagonal(inverse), ends)):
        info = judge(info, own)
    return x, tuple(xp.split(weights, ends)[:-1]), info.unless_finite(x)


def small_solve(matrix: Array, loads: Array) -> Array:
    """Not finite for a singular matrix, where NumPy would raise."""
    try:
        return xp.linalg.solve(matrix, loads)
    except np.linalg.LinAlgError:
        return loads * np.nan


def solve_together(solve: Solve, loads: Array) -> tuple[Array, Info]:
    """The responses to several loads, and the worst of their verdicts."""
    responses, infos = each_row(solve)(loads)
    worst = jax.tree.map(lambda values: values[xp.argmax(infos.status)], infos)
    return responses, replace(worst, iterations=xp.sum(infos.iterations, dtype=xp.int32))
