"""Input files of Abaqus and CalculiX, in all the spellings that they allow."""

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_checks import assert_sound, facets
from test_mesh_files import write
from test_mesh_formats import BRICK, TETRAHEDRON, centre, sizes

from ocp_dolfinx import InputError, mesh
from ocp_dolfinx.mesh._coarse import assemble
from ocp_dolfinx.mesh._formats.abaqus import read_abaqus

WORLD = MPI.COMM_WORLD
# As Abaqus/CAE writes it: the rectangle (0, 2) x (0, 1), with a reference point that is node 1 again.
CAE = """*Heading
** Job name: Job-1
*Part, name=Plate
*Node
     10,   0.,   0.
     20,   1.,   0.
** The rest
     30,   2.,   0.
*Node, nset=Lid
      1,   0.,   1.
      2,   1.,   1.
      3,   2.,   1.
*Element, type=DC2D3
7, 10, 20, 2
*element, type=dc2d3, elset=Rest
8, 10, 2, 1
*Element, type=DC2D3, elset=REST
1, 20, 30,
3
2, 20, 3, 2
*Nset, nset=Set-1
10, 20, 30, 1, 2, 3
*Elset, elset=Set-1
rest, 7
*End Part
*Assembly, name=Assembly
*Instance, name=Plate-1, part=Plate
*End Instance
*Node
      1,   9.,   9.
*Nset, nset=Reference
1,
*Elset, elset=Set-1, instance=Plate-1, generate
 1, 2, 1
*Elset, elset=_Cooled_S2, internal, instance=Plate-1
 1,
*Surface, type=ELEMENT, name="Cooled side"
_Cooled_S2, S2
Plate-1.7, S1
*End Assembly
*Step
*Node Output
NT
"""


@pytest.mark.parametrize(
    "content", [CAE, CAE.replace("\n", "\r\n").encode("utf-16"), "*INCLUDE, INPUT=cae.inp"], ids=len
)
def test_abaqus_sets_and_surfaces(tmp_path, content):
    write(tmp_path / "cae.inp", CAE)
    domain = mesh.read(WORLD, write(tmp_path / "a.inp", content))
    assert_sound(domain, 2, 6)
    expected = {"Lid": 2, "Rest": 1.5, "Plate-1.Set-1": 2, "Set-1": 1, "Cooled side": 2, "boundary": 6}
    assert sizes(domain, domain.parts) == pytest.approx(expected)
    assert sorted(facets(domain, "Cooled side").mean(axis=1).tolist()) == [[0.5, 0], [2, 0.5]]


@pytest.mark.parametrize(
    ("kind", "points", "faces"),
    [
        ("DC3D4", TETRAHEDRON, ["123", "142", "243", "341"]),
        ("C3D8R", BRICK, ["1234", "5876", "1562", "2673", "3784", "4851"]),
    ],
)
def test_abaqus_faces_have_the_numbers_of_its_manual(tmp_path, kind, points, faces):
    text = "*NODE\n" + "".join(f"{k}, {x}, {y}, {z}\n" for k, (x, y, z) in enumerate(points, 1))
    text += f"*ELEMENT, TYPE={kind}\n1, {', '.join(map(str, range(1, len(points) + 1)))}\n"
    text += "".join(f"*SURFACE, NAME=f{face}\n1, S{k}\n" for k, face in enumerate(faces, 1))
    domain = mesh.read(WORLD, write(tmp_path / "a.inp", text))
    for face in faces:
        assert centre(domain, f"f{face}") == pytest.approx(
            np.mean([points[int(n) - 1] for n in face], axis=0)
        )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("part=Plate", "part=Other", "the part is used, but not defined"),
        ("_Cooled_S2, S2", "_Cooled_S2, S4", "the face 'S4' is not supported"),
        ("Plate-1.7, S1", "Plate-2.7, S1", "the instance 'Plate-2' is used, but not defined"),
        ("*Node, nset=Lid", "*Node, nset=Lid, system=C", "SYSTEM is not supported"),
        ("2.,   0.", "<width>,   0.", "PARAMETER, such as <a>, are not supported"),
        ("2.,   0.", "2.x,   0.", "'2.x' is no number"),
        ("8, 10, 2, 1", "8, 10, 2", "an element has not 3 nodes"),
        ("*Step", "*Include, file=gone.inp", "gone.inp does not exist"),
        ("type=DC2D3\n", "type=DC2D8\n", "type 'DC2D8' is not supported"),
        ("rest, 7", "roost, 7", "'roost' is used, but not defined"),
        ("      2,   1.,   1.", "      2,   1.,   1.\n2, 5., 5.", "same number"),
        ("*End Part", "*Ngen\n1, 3\n*End Part", "NGEN is not supported"),
        ("*Step", "*Include, input=a.inp", "includes itself"),
        ("7, 10, 20, 2", "7, 10, 20, 99", "damaged"),
    ],
)
def test_abaqus_files_that_would_be_misread_are_refused(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        mesh.read(WORLD, write(tmp_path / "a.inp", CAE.replace(old, new)))


def read(folder, text):
    return mesh.read(WORLD, write(folder / "a.inp", text))


def test_all_that_is_not_used_is_named(tmp_path, caplog):
    more = "*Element, type=MASS, elset=Lump\n5, 1\n*Tie, name=Glue\n*Surface, type=SEGMENTS, name=Die\n"
    more += "*Nset, nset=Far, instance=Plate-1, colour=red\n10, 20, 77\n*End Assembly"
    read(tmp_path, CAE.replace("*End Assembly", more).replace("*Assembly", "*Part, name=Spare\n*Assembly"))
    for name in (
        "*STEP",
        "*NODE OUTPUT",
        "*TIE",
        "COLOUR",
        "MASS",
        "Lump",
        "Die",
        "Reference",
        "Spare",
        "=Far",
    ):
        assert name in caplog.text


# Two unit squares side by side.
STRIP = "*NODE\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n5,2,0\n6,2,1\n"
STRIP += "*ELEMENT,TYPE=CPS4,ELSET=A\n1,1,2,3,4\n*ELEMENT,TYPE=CPS4,ELSET=B\n2,2,5,6,3\n"
SHELLS = STRIP.replace("CPS4", "S4R")
TWO = STRIP + "*SURFACE,NAME=S\nA,S1\nB,S1\n*SURFACE,NAME=T\nB,\n"
BOTTOM, LEFT, RIGHT, TOP = [[0.5, 0], [1.5, 0]], [[0, 0.5]], [[2, 0.5]], [[0.5, 1], [1.5, 1]]


@pytest.mark.parametrize(
    ("text", "midpoints"),
    [
        (STRIP + "*SURFACE,NAME=U\nA,S1\nB,\n", BOTTOM + RIGHT + TOP[1:]),
        (STRIP + "*SURFACE,NAME=U\n1\n", LEFT + BOTTOM[:1] + TOP[:1]),
        (STRIP + "*PARAMETER\nk = 1\n*SURFACE,NAME=U\n ,\n", LEFT + BOTTOM + RIGHT + TOP),
        (STRIP + "*SURFACE,NAME=U\nA,INTERIOR\n", [[1, 0.5]]),
        (STRIP + "*SURFACE,NAME=U,TYPE=NODE\n1,1.\nN,0.5\n*NSET,NSET=N\n4\n", LEFT),
        (STRIP + "*NSET,NSET=U,GEN\n1,3,1\n", BOTTOM[:1]),
        (STRIP + "*NSET,NSET=U,ELSET=B\n", BOTTOM[1:] + RIGHT + TOP[1:]),
        (STRIP + "*NSET,NSET=U,INTERNAL\n1,4\n", LEFT),
        (SHELLS + "*SURFACE,NAME=U\nA,E1\nB,E2\n", BOTTOM[:1] + RIGHT),
        (SHELLS + "*SURFACE,NAME=U\nA,S6\n", LEFT),  # CalculiX
        (SHELLS + "*SURFACE,NAME=U\nA,EDGE\n", LEFT + BOTTOM[:1] + TOP[:1]),
        (TWO + "*SURFACE,NAME=U,COMBINE=UNION\nS,T\n", BOTTOM + RIGHT + TOP[1:]),
        (TWO + "*SURFACE,NAME=U,COMBINE=INTERSECTION\nS,T\n", BOTTOM[1:]),
        (TWO + "*SURFACE,NAME=U,COMBINE=DIFFERENCE\nT,S\n", RIGHT + TOP[1:]),
        (TWO + "*SURFACE,NAME=U,CROP\nT\n1.5,0.5,-1,3,3,1\n", RIGHT + TOP[1:]),
    ],
    ids=lambda value: value.partition("6,3\n")[2] if isinstance(value, str) else "",
)
def test_each_way_to_define_a_surface(tmp_path, text, midpoints):
    import dolfinx

    domain = read(tmp_path, text)
    found = dolfinx.mesh.compute_midpoints(domain.mesh, 1, domain.facets("U"))[:, :2]
    assert sorted(found.tolist()) == sorted(midpoints)


def test_a_side_of_shells_is_their_cells(tmp_path):
    domain = read(tmp_path, SHELLS + "*SURFACE,NAME=U\nB,SPOS\n*SURFACE,NAME=A\nA,\nB,SNEG\n")
    assert [len(domain.cells(name)) for name in ("U", "A", "surface_A")] == [1, 1, 2]


def test_a_rigid_body_beside_the_mesh_is_left_out_and_named(tmp_path, caplog):
    domain = read(tmp_path, STRIP + "*NODE\n7,0,5\n8,1,5\n*ELEMENT,TYPE=R2D2,ELSET=Punch\n3,7,8\n")
    assert set(domain.parts) == {"A", "B", "boundary"} and "Punch" in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "corners"),
    [
        ("*End Instance", "2.5, 0., 0.\n*End Instance", [[2.5, 0], [4.5, 1]]),
        # The shift comes first, and then a quarter turn about the vertical through (1, 0).
        ("*End Instance", "1., 0., 0.\n1., 0., 0., 1., 0., 1., 90.\n*End Instance", [[0, 0], [1, 2]]),
        ("*Part, name=Plate", "*Part, name=Plate\n*System\n5., 5., 0., 5., 7., 0.", [[4, 5], [5, 7]]),
        ("*Part, name=Plate", "*Part, name=Plate\n*System\n0, 0, 0, 1, 0, 0\n3, -1, 0", [[0, -1], [2, 0]]),
    ],
)
def test_nodes_are_moved_and_turned(tmp_path, old, new, corners):
    domain = read(tmp_path, CAE.replace(old, new))
    x = domain.mesh.geometry.x[:, :2]
    np.testing.assert_allclose([x.min(axis=0), x.max(axis=0)], corners, atol=1e-14)
    assert sizes(domain, ["Cooled side"]) == pytest.approx({"Cooled side": 2})


def test_each_instance_has_its_own_labels_and_sets(tmp_path):
    second = "*Instance, name=Plate-2, part=Plate\n0., 3.\n*End Instance\n*Node\n      1,   9."
    domain = read(tmp_path, CAE.replace("*Node\n      1,   9.", second))
    assert_sound(domain, 4, 12)
    assert facets(domain, "Plate-2.Lid")[..., 1] == pytest.approx(4)
    assert facets(domain, "Cooled side")[..., 1].max() == 1


# The cards of a deck: keyword, parameters, and rows of data.
DECK = [
    (
        "NODE",
        {"NSET": "All"},
        [[1, 0.0, 0.0], [2, 1.5, 0.0], [13, 1.5, 0.025], [4, 0.0, 1.0], [5, -2.0, 0.0]],
    ),
    ("ELEMENT", {"TYPE": "CPS3", "ELSET": "Right"}, [[1, 1, 2, 13], [2, 1, 13, 4]]),
    ("ELEMENT", {"TYPE": "CPS3", "ELSET": "Left"}, [[7, 5, 1, 4]]),
    ("NSET", {"NSET": "Base", "GENERATE": None}, [[1, 2, 1], [5, 5, 1]]),
    ("ELSET", {"ELSET": "Both", "INTERNAL": None}, [["Left", 2]]),
    ("SURFACE", {"NAME": "Roof", "TYPE": "ELEMENT"}, [["Left", "S3"], [2, "S2"]]),
]


def summary(path):
    coarse = assemble(*read_abaqus(path))
    members = {
        key: np.argwhere(np.isin(coarse.labels, labels)).tolist() for key, labels in coarse.parts.items()
    }
    return coarse.x[coarse.cells].tolist(), members


def spelt(pick, folder):
    """The deck, where `pick` chooses among the spellings that the input syntax rules allow."""

    def word(name, shortest):
        return pick([str.upper, str.lower, str.title])(name[: pick([len(name), shortest])])

    def entry(value):
        if isinstance(value, float):
            fortran = f"{value:.3E}"
            return pick(
                [repr(value), f"{value:+.4f}", fortran, fortran.replace("E", "D"), fortran.replace("E", "d")]
            )
        return pick([str, str.upper, str.lower])(str(value))

    def comma():
        return pick([",", ", ", " , ", ",\t"])

    lines = []
    for keyword, parameters, rows in DECK:
        line = f"*{word(keyword, 4)}"
        for name, value in pick([list, reversed])(parameters.items()):
            line += comma() + pick(["", "\n "]) + word(name, 4)
            line += "" if value is None else pick(["=", " = "]) + pick([value, f'"{value}"'])
        lines += [line, *pick([[], ["** a remark, *NODE"], [""]])]
        for row in rows:
            entries = [pick(["", entry(v)]) if keyword == "NODE" and v == 0 else entry(v) for v in row]
            breaks = pick(["", "\n"]) if keyword == "ELEMENT" else ""
            lines.append(pick(["", "   "]) + (comma() + breaks).join(entries) + pick(["", ",", " "]))
    first = pick(range(len(lines)))
    last = pick(range(first, len(lines) + 1))
    end = pick(["\n", "\r\n"])
    (folder / "more.inp").write_text("\n".join(lines[first:last]), newline=end)
    lines[first:last] = [f"*{word('INCLUDE', 4)},{pick(['INPUT', 'input', 'FILE'])}=more.inp"]
    (folder / "a.inp").write_text(
        "\n".join(lines), encoding=pick(["utf-8", "utf-8-sig", "utf-16"]), newline=end
    )
    return folder / "a.inp"


@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(st.data())
def test_every_spelling_gives_the_same_mesh(tmp_path_factory, data):
    folder = tmp_path_factory.mktemp("deck")
    plain = summary(spelt(lambda choices: choices[0], folder))
    assert {name for _, name in plain[1]} == {"", "All", "Right", "Left", "Base", "Both", "Roof"}
    assert summary(spelt(lambda choices: data.draw(st.sampled_from(choices)), folder)) == plain


def test_cards_without_data_do_no_harm(tmp_path):
    empty = "*NODE\n*ELEMENT,TYPE=CPS3\n*NSET,NSET=N,GENERATE\n*ELSET,ELSET=E\n*SYSTEM\n*SURFACE,NAME=S\n"
    assert set(read(tmp_path, empty + STRIP).parts) == {"A", "B", "boundary"}
