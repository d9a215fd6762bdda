"""Whatever the user gave is used, or they are told."""

from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import HELD, close, unit_mesh, unit_space

import jaxfem as fem

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
V = fem.lagrange(fem.mark(unit_mesh("triangle", 2), regions={"all": lambda x: x[0] < 2, "half": lambda x: x[0] < 0.5}))
ROD = unit_space("line", 4)
X = np.linspace(0, 1, 11)
DEAD = np.ma.masked_equal(np.where(np.arange(11) == 9, -99, 293 + X / 2), -99)


@pytest.mark.parametrize(
    ("bcs", "message"),
    [
        (HELD | {"right": fem.Neumann(50.0)}, "Neumann condition on 'right' has no effect.*'boundary'.*such as 'left'"),
        ({"right": fem.Robin(1.0, 2.0)} | HELD, "Robin condition on 'right' has no effect"),
        ({"right": [fem.Dirichlet(0.0), fem.Neumann(1.0)]}, "Neumann condition on 'right' has no effect"),
        ({"half": fem.Dirichlet(0.0), "left": fem.Neumann(1.0)}, "on 'left' has no effect.*'half'"),
        ({"right": fem.Dirichlet(1.0)} | HELD, "'right' has no effect: it lies within the later 'boundary'"),
        (OrderedDict(left=fem.Dirichlet(1.0), half=fem.Dirichlet(2.0)), "'left' has no effect"),
    ],
)
def test_a_condition_that_others_hide_gets_a_warning(bcs, message):
    with pytest.warns(UserWarning, match=message):
        fem.solve(V, bcs=bcs)
    with pytest.warns(UserWarning, match=message):
        jax.eval_shape(lambda V: fem.assemble(V, bcs=bcs)[1], V)


def test_a_load_across_a_roller_gets_a_warning_and_one_along_it_none():
    W, roller = fem.lagrange(V.mesh, components=2), fem.Dirichlet(0.0, component=1)
    fem.assemble(W, bcs={"top": [roller, fem.Neumann([1.0, 0.0])]})
    fem.assemble(V, bcs={"left": fem.Dirichlet(0.0), "boundary": fem.Neumann(1.0)})
    with pytest.warns(UserWarning, match="no effect on component 1"):
        fem.assemble(W, bcs={"top": [roller, fem.Neumann([1.0, 1.0])]})


def test_a_region_that_later_ones_hide_gets_a_warning():
    with pytest.warns(UserWarning, match="'half' has no effect"):
        fem.assemble(V, p={"half": 2.0, "all": 1.0})


@pytest.mark.parametrize(("data", "std"), [(DEAD, 0.1), (DEAD.data, np.ma.array(np.full(11, 0.1), mask=DEAD.mask))])
def test_masked_data_are_left_out_of_a_fit(data, std):
    found, kept = fem.least_squares(lambda k: k[0] + k[1] * X, np.ones(2), data, std), X[~DEAD.mask]
    close(found.params, [293, 0.5])
    close(found.std[1], 0.1 / np.linalg.norm(kept - kept.mean()))
    close(found.predicted, 293 + X / 2)
    assert "on 10 data" in str(found) and "left out 1" in str(found) and "8 degrees" in str(found)


@pytest.mark.parametrize(
    "call",
    [
        lambda values: fem.Nodal(values),
        lambda values: fem.PerCell(values),
        lambda values: fem.integrate(ROD, values),
        lambda values: fem.evaluate(ROD, np.ones(5), values),
        lambda values: fem.grid(values),
        lambda values: fem.move(ROD, values),
        lambda values: fem.PointSources(ROD.points, values),
        lambda values: fem.evolve(ROD, values, [0.0, 1.0]),
        lambda values: fem.evolve(ROD, 0.0, values),
        lambda values: fem.normal(values, 1.0),
        lambda values: fem.fit(jnp.sum, values),
        lambda values: fem.least_squares(jnp.sin, values, np.ones(5)),
        lambda values: fem.refine(ROD.mesh, where=values[:4] > 0),
        lambda values: fem.Mesh(ROD.points, ROD.mesh.cells, regions={"a": values[:4] > 0}),
        lambda values: fem.batch(jnp.sin, values),
    ],
)
def test_other_masked_arrays_are_refused(call):
    with pytest.raises(ValueError, match="cannot have masked entries.*filled"):
        call(np.ma.masked_equal(np.linspace(0, 1, 5), 0.5))


def test_a_mask_leaves_gaps_in_a_file_and_a_picture(tmp_path):
    u = np.ma.masked_equal([1, 2, -99, 4, 5], -99)
    fem.write(tmp_path / "u.csv", ROD, u=u)
    np.testing.assert_array_equal(
        np.loadtxt(tmp_path / "u.csv", delimiter=",", skiprows=1)[:, 1], u.astype(float).filled(np.nan)
    )
    assert fem.plot(ROD, u).get_ylim()[0] > 0


def test_coefficients_that_no_function_takes_get_a_warning():
    with pytest.warns(UserWarning, match="coefficients have no effect"):
        fem.integrate(ROD, ROD.points, coefficients={"density": 2.0})


def test_a_masked_array_that_hides_nothing_is_an_array():
    close(fem.integrate(ROD, np.ma.array(ROD.points)), 0.5)


@pytest.mark.parametrize("components", [None, 2])
def test_a_move_must_keep_periodic_sides_alike(components):
    W = fem.lagrange(unit_mesh("triangle", 4), components=components, periodic=[("left", "right"), ("bottom", "top")])
    x, y = W.mesh.points.T
    area = jax.jit(
        lambda points: fem.integrate(
            fem.move(W, points), W.points[:, 0] if components is None else W.points, lambda *_: 1.0
        )
    )
    close(area(np.column_stack([2 * x + y / 3, y + np.sin(2 * np.pi * x) / 20])), 2)
    for wrong in ([x, y * (1 + x)], [x, y + x * y * (1 - y) / 9]):
        with pytest.raises(ValueError, match="'left' and of 'right' do not match"):
            fem.move(W, np.column_stack(wrong))
        assert np.isnan(area(np.column_stack(wrong)))


def test_a_scalar_may_be_periodic_around_a_sector():
    W = fem.lagrange(unit_mesh("triangle", 4), periodic=[("bottom", "top")])
    radius, angle = (W.mesh.points + [1, 0]).T
    sector = fem.move(W, radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]))
    u = fem.solve(sector, bcs={"left": fem.Dirichlet(0.0), "right": fem.Dirichlet(np.log(2))})
    close(u, np.log(radius), 0, 1e-3)


@pytest.mark.parametrize(
    "mass",
    [{"capacity": -1.0}, {"inertia": lambda x: x - 0.2}, {"capacity": fem.InTime(lambda t: 0.5 - t)}, {"p": -1.0}],
    ids=["number", "function", "in time", "p"],
)
def test_a_negative_capacity_or_inertia_gets_a_warning(mass):
    with pytest.raises(UserWarning, match=f"{next(iter(mass))} is negative"):
        fem.evolve(ROD, 1.0, np.linspace(0, 1, 3), bcs=HELD, **mass)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fem.solve(ROD, form=lambda u, du, x: (u, du)), "no argument 'form'.*solve_form"),
        (lambda: fem.solve(ROD, bc=HELD), "no argument 'bc'.*'bcs'"),
        (lambda: fem.solve(ROD, p=lambda x, u: 1 + u, bcs=HELD), "p is a function.*use solve_form"),
        (
            lambda: fem.solve_form(V, lambda u, du, x, k: (u, k * du), coefficients={"k": {"all": lambda u, x: u}}),
            "write that in the form",
        ),
        (lambda: fem.solve_form(V, lambda u, du, x, k: (u, k * du)), r"called with \(u, du, x\).*coefficients="),
        (lambda: fem.evolve(ROD, 0.0, [0.0, 1.0], capacity=lambda u, du, x: u), "as storage="),
    ],
)
def test_a_function_in_the_wrong_place_gets_a_remedy(call, message):
    with pytest.raises(TypeError, match=message):
        call()
