import numpy as np
import pytest
from files.samples import ASSEMBLY, CELLS, NODES, STRIP, areas, spans
from support import close

from jaxfem.mesh.quality import cell_volumes

pytestmark = pytest.mark.filterwarnings("error")
CUBE = "*Node\n1,0,0,0\n2,1,0,0\n3,1,1,0\n4,0,1,0\n5,0,0,1\n6,1,0,1\n7,1,1,1\n8,0,1,1\n"


def test_instances_are_moved_turned_and_repeated_with_their_sets(mesh_from):
    mesh = mesh_from({"a.inp": ASSEMBLY})
    assert areas(mesh) == {"A": 7, "B": 7, "Tip": 8, "A.Tip": 4, "B.Tip": 4, "mixed": 5}
    assert spans(mesh) == {"Top": [0, 1, 7, 1], "Foot": [-1, 5, 0, 5]}
    assert mesh.points.max(0).tolist() == [7, 12]


def test_sets_of_one_name_in_two_parts_stay_apart(mesh_from):
    parts = "".join(
        f"*Part, name={name}\n{STRIP}*Elset, elset=Set-1\n{k}\n*End Part\n" for k, name in enumerate("PQ", 1)
    )
    placed = "*Instance, name=P-1, part=P\n*End Instance\n*Instance, name=Q-1, part=Q\n0, 2\n*End Instance\n"
    mesh = mesh_from({"a.inp": f"{parts}*Assembly\n{placed}*End Assembly"})
    assert areas(mesh) == {"P-1": 7, "Q-1": 7, "P-1.Set-1": 1, "Q-1.Set-1": 2}


def test_an_instance_may_hold_the_mesh_itself(mesh_from):
    text = f"*Part, name=P\n*End Part\n*Instance, name=I, part=P\n1, 2, 0\n{STRIP}*End Instance\n"
    assert mesh_from({"a.inp": text}).points.min(0).tolist() == [1, 2]


@pytest.mark.parametrize(
    ("system", "last"),
    [
        ("*System\n1, 2, 0, 1, 3, 9\n", [0, 9]),
        ("*System\n1, 2, 0, 0, 2, 0\n5, 4, 0\n", [-6, 3]),
        ("*System\n5, 5, 5\n*System\n", [7, 1]),
    ],
)
def test_a_local_system_places_the_nodes_after_it(system, last, mesh_from):
    close(mesh_from({"a.inp": system + STRIP}).points[-1], last, 0, 1e-14)


def test_cylindrical_nodes(mesh_from):
    text = "*Node, system=C\n1, 1, 0\n2, 2, 0\n3, 2, 30\n4, 1, 30\n*Element, type=CPE4H\n1, 1, 2, 3, 4"
    close(cell_volumes(mesh_from({"a.inp": text})), [0.75])


def test_case_spaces_comments_continued_lines_and_included_data(mesh_from):
    main = (
        "*node , inp=parts\\nodes.txt\r\n *ELEMENT,\r\n Type = dc2d4 , ELSET=All\r\n1, 1, 2,\r\n** a remark\r\n6, 5\r\n"
        '*include, input="more cells.inp"\r\n*El Set, elset=odd, GEN\r\n1, 999999999999, 2\r\n'
        "*elset, elset=BOTH\r\nODD, 2,\r\n*Nset, nset=seam\r\n2, 6\r\n*Nset, nset=first, elset=odd\r\n"
    )
    nodes = NODES.replace("1, 0, 0", "1, , ").replace("8, 7, 1", "8, 0.7D1, 1., 0., 0., 0., 1.")
    mesh = mesh_from({"a.inp": main, "parts/nodes.txt": nodes, "more cells.inp": CELLS.split("\n", 1)[1]})
    assert areas(mesh) == {"All": 7, "odd": 5, "BOTH": 7}
    assert spans(mesh) == {"seam": [1, 0, 1, 1], "first": [0, 0, 7, 1]}


@pytest.mark.parametrize(
    ("kind", "nodes", "faces"),
    [
        (
            "DC3D8",
            "1,2,3,4,5,6,7,8",
            {"S1": "1234", "S2": "5678", "S3": "1256", "S4": "2367", "S5": "3478", "S6": "1458"},
        ),
        ("AC3D4", "1,2,4,5", {"S1": "124", "S2": "125", "S3": "245", "S4": "145"}),
        ("CPS3", "1,2,4", {"S1": "12", "S2": "24", "S3": "14"}),
        ("S4R", "1,2,3,4", {"E1": "12", "E4": "14", "S4": "23", "S5": "34"}),
    ],
)
def test_surfaces_name_the_faces_of_the_manuals(kind, nodes, faces, mesh_from):
    surfaces = "".join(f"*Surface, name={label}\n1, {label}\n" for label in faces)
    mesh = mesh_from({"a.inp": f"{CUBE}*Element, type={kind}\n1, {nodes}\n{surfaces}"})
    numbers = np.array(nodes.split(","))
    assert {label: "".join(numbers[np.sort(mesh.boundaries[label][0])]) for label in faces} == faces


def test_surfaces_of_free_faces_of_nodes_and_of_surfaces(mesh_from):
    text = "*Surface, name=free\n3,\n*Nset, nset=n\n1, 5\n*Surface, type=NODE, name=left\nn, 1.\n"
    mesh = mesh_from({"a.inp": f"{STRIP}{text}*Surface, name=up\n2, S3\n*Surface, name=both, combine=UNION\nfree, up"})
    assert {name: len(mesh.boundaries[name]) for name in ("free", "left", "both")} == {"free": 3, "left": 1, "both": 4}


def test_a_node_that_is_given_twice_takes_its_last_position(mesh_from):
    mesh = mesh_from({"a.inp": f"{STRIP}*Node, nset=tip\n4, 9, 0\n8, 8, 1\n8, 9, 1\n"})
    assert (cell_volumes(mesh).round(9).tolist(), spans(mesh)) == ([1, 2, 6], {"tip": [9, 0, 9, 1]})


def test_a_nested_include_is_looked_for_in_the_jobs_folder_first(mesh_from):
    files = {"a.inp": "*Include, input=sub/b.inp", "sub/b.inp": "*Include, input=c.inp"}
    files |= {"sub/c.inp": STRIP.replace(", 7, 0", ", 9, 0")}
    assert mesh_from(files).points.max() == 9
    assert mesh_from(files | {"c.inp": STRIP}).points.max() == 7


def test_the_label_interior_names_the_faces_that_elements_share(mesh_from):
    mesh = mesh_from({"a.inp": f"{STRIP}*Elset, elset=b\n2\n*Surface, name=inner\nb, INTERIOR\n"})
    assert spans(mesh) == {"inner": [1, 0, 3, 1]} and len(mesh.boundaries["inner"]) == 2


def test_nodes_that_cover_no_facet_are_a_point_set(mesh_from):
    with pytest.warns(UserWarning, match="1 of the nodes of 'held'.*'held_points'"):
        mesh = mesh_from({"a.inp": f"{STRIP}*Nset, nset=pin\n4\n*Nset, nset=two\n1, 8\n*Nset, nset=held\n1, 5, 3\n"})
    found = {name: mesh.points[points].tolist() for name, points in mesh.point_sets.items()}
    assert found == {"pin": [[7, 0]], "two": [[0, 0], [7, 1]], "held_points": [[3, 0]]}
    assert spans(mesh) == {"held": [0, 0, 0, 1]}


def test_surplus_nodes_and_the_assemblys_springs_are_passed_over(mesh_from):
    assert mesh_from({"a.inp": STRIP.replace("6, 5\n", "6, 5, 21, 22,\n")}).n_cells == 3
    spring = "*Element, type=SpringA, elset=spring\n2, A.4, B.1\n*End Assembly"
    assert areas(mesh_from({"a.inp": ASSEMBLY.replace("*End Assembly", spring)})) == areas(
        mesh_from({"a.inp": ASSEMBLY})
    )


def test_calculixs_mesh_may_end_in_msh_and_a_bodys_nodes_are_no_boundary(mesh_from):
    mesh = mesh_from({"all.msh": STRIP.replace("*Node", "*NODE, NSET=body").replace("CPS4", "CPS4, ELSET=body")})
    assert (areas(mesh), spans(mesh)) == ({"body": 7}, {})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STRIP + "*Tie, name=t\na, b\n", "TIE is not applied"),
        (STRIP.replace("CPS4", "DCAX4"), "axisymmetric"),
        (ASSEMBLY.replace("0., 5., 0.\n0., 5., 0., 0., 5., 1., 90.", "7., 0., 0."), r"coincide, as at \(7, "),
        (ASSEMBLY.replace("0., 5., 0.\n0., 5., 0., 0., 5., 1., 90.", "7., 0.5, 0."), r"hanging node at \(7, "),
    ],
    ids=lambda value: value[:12],
)
def test_what_the_analysis_would_see_otherwise_gets_a_warning(text, message, mesh_from):
    with pytest.warns(UserWarning, match=message):
        mesh_from({"a.inp": text})


@pytest.mark.parametrize(
    ("files", "message"),
    [
        *(({"a.inp": f"{STRIP}*{name.title()}\n1, 2"}, rf"\*{name} in line 14") for name in ("NGEN", "NMAP", "ELCOPY")),
        ({"a.inp": STRIP.replace("CPS4", "COH2D4")}, "type COH2D4 is unsupported"),
        ({"a.inp": STRIP.replace("*Node", "*Node, system=S")}, "SYSTEM=S"),
        ({"a.inp": STRIP.replace("7, 0", "<width>, 0")}, r"line 5 of a.inp uses \*PARAMETER"),
        ({"a.inp": STRIP + "*Elset, elset=a\nb"}, "set 'b', which is not defined"),
        ({"a.inp": "*Include, input=b.inp"}, "needs the file 'b.inp', which is missing"),
        ({"a.inp": "*Include, input=b.inp", "b.inp": "*Include, input=a.inp"}, "a.inp includes b.inp includes a.inp"),
        ({f"{k}.inp": f"*Include, input={k + 1}.inp" for k in range(40)}, "nested over 32"),
        ({f"{k}.inp": f"*Include, input={k + 1}.inp\n" * 9 * (k < 9) + "**" for k in range(10)}, "over 10,000 files"),
        ({"a.inp": STRIP + "*Elset, elset=a\n1, 2, 3\n" + "*Elset, elset=a\na, a, a\n" * 60}, "over 200 times"),
    ],
    ids=lambda value: str(value)[-16:],
)
def test_what_we_cannot_apply_is_refused_by_name_and_not_called_damaged(files, message, mesh_from):
    with pytest.raises(ValueError, match=message) as caught:
        mesh_from(files)
    assert "damaged" not in str(caught.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STRIP[:-4], "last element"),
        (STRIP.replace("2, 2, 3, 7, 6", "2, 2, 3, 7"), "line 13 of a.inp"),
        (STRIP.replace("8, 7, 1", "9, 7, 1"), "node that is not listed, number 8"),
        (ASSEMBLY.split("*End Assembly")[0], "never ends"),
    ],
    ids=lambda value: value[-12:],
)
def test_a_damaged_file_is_called_so(text, message, mesh_from):
    with pytest.raises(ValueError, match=f"damaged.*{message}"):
        mesh_from({"a.inp": text})


def test_the_quick_way_through_a_block_equals_the_plain_one(mesh_from):
    quick, plain = (
        mesh_from({"a.inp": text}) for text in (STRIP, STRIP.replace(", 1\n", ", 1,,\n").replace("6, 5", "\n6, 5"))
    )
    assert np.array_equal(quick.points, plain.points) and np.array_equal(quick.cells, plain.cells)
