import numpy as np
import pytest
from matplotlib import pyplot
from support import CELL_TYPES, close, scrambled, unit_mesh, unit_space

import jaxfem as fem


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_a_cubic_is_drawn_as_a_curve_from_left_to_right():
    V = fem.lagrange(scrambled(unit_mesh("line", 2)), 3)
    x, y = fem.plot(V, V.points**3).lines[0].get_data()
    assert len(x) > 40 and (np.diff(x) >= 0).all()
    close(y, x**3, 0, 1e-14)


@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_fields_and_named_parts_are_drawn(cell_type):
    V = unit_space(cell_type, 2, 2)
    for field, limits in ((V.points[:, 0] ** 2, (0, 1)), (fem.PerCell(np.arange(V.n_cells) % 2 + 3), (3, 4))):
        ax = fem.plot(V, field)
        ax.figure.canvas.draw()
        close(ax.collections[0].get_clim(), limits, 0, 1e-14)
    ax = fem.plot(V.mesh)
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(V.mesh.boundaries)[:-1]


def test_a_vector_field_is_drawn_as_the_deformed_shape():
    V = unit_space("triangle", 2, components=2)
    ax = fem.plot(V, 1e-3 * V.points)
    assert ax.get_title() == "displacement × 100"
    close(ax.dataLim.max, [1.1, 1.1])


def test_colours_are_white_at_zero_only_for_data_of_both_signs():
    V = unit_space("triangle", 2)
    for shift, name, limits in ((0.25, "RdBu_r", (-0.75, 0.75)), (0.01, "viridis", (-0.01, 0.99))):
        drawn = fem.plot(V, V.points[:, 0] - shift).collections[0]
        assert (drawn.get_cmap().name, drawn.get_clim()) == (name, limits)


def test_a_slice_shows_the_field_on_its_plane():
    V = unit_space("tetrahedron", 2)
    ax = fem.plot_slice(V, V.points @ np.array([1, 2, 4]), y=0.25)
    centres = (np.arange(160) + 0.5) / 160
    close(ax.collections[0].get_array(), centres + 0.5 + 4 * centres[:, None])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "z")
    with pytest.raises(ValueError, match="misses the mesh"):
        fem.plot_slice(V, V.points[:, 0], z=2)


def test_a_band_spans_two_deviations():
    V = unit_space("line", 4)
    outline = fem.plot_deviation(V, V.points, 0.1 + 0 * V.points).collections[0].get_paths()[0].vertices
    close(abs(outline[:, 1] - outline[:, 0]), 0.2)


@pytest.mark.parametrize("cell_type", ["line", "triangle"])
def test_an_animation_has_a_frame_for_each_time_on_one_scale(cell_type, tmp_path):
    from matplotlib import pyplot
    from PIL import Image

    V = unit_space(cell_type, 2)
    history = np.outer([3, 2, 1], V.points.reshape(V.n_dofs, -1)[:, 0])
    fem.animate(V, history, [0, 0.5, 1]).save(tmp_path / "u.gif", writer="pillow")
    ax = pyplot.gcf().axes[0]
    assert Image.open(tmp_path / "u.gif").n_frames == 3 and ax.get_title("left") == "t = 1"
    close(ax.get_ylim() if V.dim == 1 else ax.collections[0].get_clim(), [-0.15, 3.15] if V.dim == 1 else [0, 3])
