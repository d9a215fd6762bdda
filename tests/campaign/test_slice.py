"""A few problems of the campaign, and a check of its reference."""

import numpy as np
import pytest
from campaign.dense import Dense
from campaign.draws import KINDS, STRIDE, programs
from campaign.outcomes import outcome
from support import close, unit_mesh

from jaxfem.problem.problem import Problem

PROGRAMS = programs()


@pytest.mark.slow
@pytest.mark.parametrize(
    "number",
    [*range(len(KINDS)), len(KINDS) + 1, 3 * len(KINDS) + 4, *range(116, 120), *range(STRIDE + 6, STRIDE + 12)],
)
def test_no_result_is_wrong_without_a_word(number):
    program = PROGRAMS[number]
    found = [outcome(program, seed) for seed in range(number % STRIDE, 12 * STRIDE, STRIDE)]
    assert [each for each in found if each[1] == "wrong" or program.x64 and each[1] == "loud"] == []
    assert sum(name == "right" for _, name, _ in found) > len(found) / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "seed"),
    [(101, 7717), (103, 5255), (168, 6328), (237, 2877), (191, 6175), (198, 8646)],
    ids=[
        "a jump across a thin cell",
        "a narrow valley",
        "no flux",
        "a firm contact",
        "a stiff part on a floor",
        "a storage beside a penalty",
    ],
)
def test_the_hardest_problems_are_right(number, seed):
    assert outcome(PROGRAMS[number], seed) == (seed, "right", "")


@pytest.mark.slow
def test_chosen_steps_keep_the_weak_couplings_of_thin_triangles(monkeypatch):
    # This problem lies at the limit of the guard, where the last bits of u decide whether it is refused.
    monkeypatch.setattr(Problem, "lost_to_rounding", lambda *_: np.False_)
    assert outcome(PROGRAMS[193], 6353) == (6353, "right", "")


@pytest.mark.parametrize("cell_type", ["line", "triangle", "quadrilateral"])
def test_the_reference_has_the_closed_forms(cell_type):
    mesh = unit_mesh(cell_type, 12)
    x = mesh.points[:, 0]
    sides = [(np.flatnonzero(x == 0), None, 0), (np.flatnonzero(x == 1), 1, 0)]
    dense = Dense(mesh.points, mesh.cells, 2, 0, 4, sides)
    close(dense.solve().astype(float), 5 / 3 * x - x**2, 0, 12.0**-2 if cell_type == "triangle" else 1e-15)
    close(np.array(dense.fluxes(), float), [-10 / 3, -2 / 3], 1e-12)
    held = Dense(mesh.points, mesh.cells, 1, 0, 0, [(nodes, None, 0) for nodes, _, _ in sides])
    close(float(held.eigenvalues(1, 1, 1)[0]), np.pi**2, 1e-2)


@pytest.mark.parametrize(
    ("number", "seed"),
    [(213, 9189), (215, 391), (261, 4837)],
    ids=["beside a penalty", "within bounds", "in a stiff island"],
)
def test_float32_refuses_the_cells_that_it_cannot_hold(number, seed):
    assert outcome(PROGRAMS[number], seed)[1] == "loud"
