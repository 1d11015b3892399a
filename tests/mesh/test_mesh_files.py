"""Mesh files as people bring them, and the scripts in meshes/."""

import re
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_checks import assert_graded, assert_sound, diameters, quality, simplices, size

from ocp_dolfinx import InputError, mesh
from ocp_dolfinx._runtime.parallel import on_root

pytestmark = pytest.mark.parallel
WORLD, PI = MPI.COMM_WORLD, np.pi
SCRIPTS = Path(__file__).parents[2] / "meshes"

# An L-shape at height 2 of two surfaces, the second clockwise, and a point that no cell uses.
PLAIN = """
xs[] = {0, 1, 1, -1, -1, 0, -0.5, -0.5}; ys[] = {0, 0, 1, 1, -1, -1, -1, 1};
For i In {1:8}
  Point(i) = {xs[i - 1], ys[i - 1], 2, 0.4};
EndFor
Point(9) = {5, 5, 5};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 8}; Line(4) = {8, 4}; Line(5) = {4, 5};
Line(6) = {5, 7}; Line(7) = {7, 6}; Line(8) = {6, 1}; Line(9) = {8, 7};
Curve Loop(1) = {1, 2, 3, 9, 7, 8}; Plane Surface(1) = {1};
Curve Loop(2) = {9, -6, -5, -4}; Plane Surface(2) = {2};
"""
CURVES = """Physical Curve("côté entrée", 1) = {1, 2}; Physical Curve("inlet", 7) = {2};
Physical Curve("seam", 8) = {9}; Physical Curve(12) = {5};
"""
TAGGED = PLAIN + CURVES + 'Physical Surface("all of it", 1) = {1, 2}; Physical Surface("strip", 20) = {2};\n'
SIZES = {"côté entrée": 2, "inlet": 1, 7: 1, "seam": 2, 12: 2, "all of it": 3, "strip": 1, 20: 1}
DISC = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; MeshSize{:} = 0.3;\n'
BY_HAND = """$MeshFormat
2.2 0 8
$EndMeshFormat
$Nodes
5
70 0 1 0
10 0 0 0
25 1 0 0
99 9 9 9
31 1 1 0
$EndNodes
$Elements
3
4 1 2 5 0 25 10
8 2 2 1 0 10 25 31
9 2 2 2 0 10 70 31
$EndElements
"""
FORMATS = [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)]


def write(path, data):
    on_root(WORLD, lambda: path.write_bytes(data if isinstance(data, bytes) else data.encode()))
    return path


def meshed(folder, script, version=4.1, binary=0, dim=2, numbers=None, **options):
    """The .msh file that gmsh by itself makes of a script."""

    def generate():
        import gmsh

        settings = [
            text for name, value in (numbers or {}).items() for text in ("-setnumber", name, str(value))
        ]
        gmsh.initialize(["gmsh", "-v", "0", *settings], readConfigFiles=False, interruptible=False)
        try:
            gmsh.open(str(source))
            for name, value in {"MshFileVersion": version, "Binary": binary, **options}.items():
                gmsh.option.setNumber(f"Mesh.{name}", value)
            gmsh.model.mesh.generate(dim)
            gmsh.write(str(folder / "made.msh"))
        finally:
            gmsh.finalize()

    source = script if isinstance(script, Path) else write(folder / "made.geo", script)
    on_root(WORLD, generate)
    return folder / "made.msh"


def assert_tagged(domain):
    assert_sound(domain, 3, 8)
    assert {name: size(domain, name) for name in SIZES} == pytest.approx(SIZES)


def integral(form):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(form)))


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_msh_with_overlapping_groups_accents_and_clockwise_cells(shared_tmp_path, version, binary):
    path = meshed(shared_tmp_path, TAGGED, version, binary, SaveParametric=version > 4)
    domain = mesh.read(WORLD, path)
    assert domain.mesh.geometry.dim == 2
    assert_tagged(domain)
    assert_tagged(mesh.read(WORLD, path, 2, grading="auto"))
    with pytest.raises(InputError, match="'seam' lies inside"):
        domain.ds("seam")
    with pytest.raises(InputError, match="needs a shape or a .geo file"):
        mesh.read(WORLD, path, method="gmsh")


@pytest.mark.parametrize("method", ["transform", "bisection", "gmsh"])
def test_a_graded_script_keeps_its_interfaces(shared_tmp_path, method):
    path = write(shared_tmp_path / "a b.GEO", TAGGED.replace("\n", "\r\n"))
    h = diameters(simplices(mesh.read(WORLD, path))).max() / 4
    domain = mesh.read(WORLD, path, 2, grading=0.5, radius=0.8, method=method)
    assert [(c.position, c.radius) for c in domain.corners] == [
        ((0, 0), pytest.approx(0.5 if method == "transform" else 0.8))
    ]
    assert_graded(domain, h, 0.2, 4 if method == "transform" else 1.5)
    assert_tagged(domain)


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252"])
def test_windows_line_ends_and_encodings(shared_tmp_path, version, encoding):
    text = meshed(shared_tmp_path, TAGGED, version).read_text("utf-8").replace("\n", "\r\n")
    assert_tagged(mesh.read(WORLD, write(shared_tmp_path / "windows.msh", text.encode(encoding))))


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_no_groups_at_all(shared_tmp_path, version, binary):
    domain = mesh.read(WORLD, meshed(shared_tmp_path, PLAIN, version, binary), 1)
    assert domain.parts == {"boundary": 1}
    assert_sound(domain, 3, 8)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252"])
def test_scripts_from_windows_editors(shared_tmp_path, encoding):
    assert_tagged(
        mesh.read(WORLD, write(shared_tmp_path / "a.geo", ("// é Exit;" + TAGGED).encode(encoding)))
    )


def test_groups_on_curves_only(shared_tmp_path):
    script = write(shared_tmp_path / "curves.geo", PLAIN + CURVES)
    for path in (script, meshed(shared_tmp_path, script, SaveAll=1)):
        assert size(mesh.read(WORLD, path, 1), "inlet") == pytest.approx(1)
    WORLD.barrier()
    with pytest.raises(InputError, match="add a Physical Surface"):
        mesh.read(WORLD, meshed(shared_tmp_path, script))


def test_gaps_in_node_numbers_and_groups_that_share_an_elementary_tag(shared_tmp_path):
    domain = mesh.read(WORLD, write(shared_tmp_path / "hand.msh", BY_HAND), 2)
    assert_sound(domain, 1, 4)
    assert [size(domain, number) for number in (1, 2, 5)] == pytest.approx([0.5, 0.5, 1])


@pytest.mark.parametrize(("version", "binary"), FORMATS[1:3])
def test_three_dimensions(shared_tmp_path, version, binary):
    path = meshed(shared_tmp_path, SCRIPTS / "fichera.geo", version, binary, dim=3, numbers={"h": 1})
    coarse, fine, graded = (
        mesh.read(WORLD, path),
        mesh.read(WORLD, path, 2),
        mesh.read(WORLD, path, 1, grading=0.5),
    )
    for domain in (fine, graded):
        assert_sound(domain, 7, 24)
        assert [size(domain, name) for name in ("notch", "outer", "domain")] == pytest.approx([3, 21, 7])
    assert quality(simplices(fine)) > 0.5 * quality(simplices(coarse))
    assert [np.linalg.norm(np.subtract(c.end, c.position)) for c in graded.corners] == pytest.approx([1] * 3)
    assert_graded(graded, diameters(simplices(coarse)).max() / 2, 0.1, 1 + 1e-8)


@pytest.mark.parametrize(
    ("script", "dim", "volume", "surface"),
    [(DISC, 2, PI, 2 * PI), (DISC.replace("Disk", "Sphere"), 3, 4 * PI / 3, 4 * PI)],
)
def test_curved_cells_are_kept_and_not_refined(shared_tmp_path, script, dim, volume, surface):
    kinds = ["Curve", "Surface", "Volume"][dim - 2 :]
    groups = f'Physical {kinds[0]}("rim") = {{1}}; Physical {kinds[1]}("inside") = {{1}};\n'
    path = meshed(shared_tmp_path, script + groups, dim=dim, ElementOrder=2)
    domain = mesh.read(WORLD, path)
    assert integral(1 * domain.dx("inside") + 1 * domain.ds("rim")) == pytest.approx(
        volume + surface, rel=3e-4
    )
    for call in (
        domain.refine,
        lambda: domain.refine_marked([]),
        lambda: mesh.read(WORLD, path, grading="auto"),
    ):
        with pytest.raises(InputError, match="curved cells"):
            call()


def test_straight_cells_of_second_order_can_be_refined(shared_tmp_path):
    assert_tagged(mesh.read(WORLD, meshed(shared_tmp_path, TAGGED, ElementOrder=2), 1))


def test_quadrilaterals(shared_tmp_path):
    domain = mesh.read(WORLD, meshed(shared_tmp_path, TAGGED, RecombineAll=1, SubdivisionAlgorithm=1))
    assert domain.mesh.topology.cell_name() == "quadrilateral"
    assert integral(1 * domain.dx("strip") + 10 * domain.ds(12)) == pytest.approx(21)
    # Each side of a cell lies on the boundary, or is one of the two sides of an interior facet.
    sides = 2 * ufl.dS(domain.mesh) + 1 * domain.ds()
    corners = domain.mesh.geometry.x[domain.mesh.geometry.dofmaps[0][: domain._owned, [0, 1, 3, 2, 0]]]
    perimeters = np.linalg.norm(np.diff(corners, axis=1), axis=2).sum()
    assert integral(sides) == pytest.approx(WORLD.allreduce(perimeters))


@pytest.mark.parametrize(
    ("shape", "encoding"), [(mesh.rectangle, "HDF5"), (mesh.box, "HDF5"), (mesh.rectangle, "ASCII")]
)
def test_xdmf_from_dolfinx_with_tags(shared_tmp_path, shape, encoding):
    path = shared_tmp_path / "mesh.xdmf"

    def save():
        domain = shape(MPI.COMM_SELF, 2, regions={"east": lambda x: x[0] > 0.75})
        own, dim = domain.mesh, domain.mesh.topology.dim
        own.topology.create_connectivity(dim - 1, dim)
        with dolfinx.io.XDMFFile(own.comm, path, "w", dolfinx.io.XDMFFile.Encoding[encoding]) as file:
            file.write_mesh(own)
            for d, entities, number in [(dim, domain.cells("east"), 3), (dim - 1, domain.facets("top"), 4)]:
                tags = dolfinx.mesh.meshtags(own, d, entities, number)
                tags.name = f"tags{d}"
                file.write_meshtags(tags, own.geometry)

    on_root(WORLD, save)
    domain = mesh.read(WORLD, path, 1)
    assert_sound(domain, 1, 2 * domain.mesh.topology.dim)
    assert [size(domain, 3), size(domain, 4)] == pytest.approx([0.25, 1])
    if encoding == "HDF5":
        write(path.with_suffix(".h5"), b"\x89HDF\r\n\x1a\n")
        with pytest.raises(InputError, match="truncated or damaged"):
            mesh.read(WORLD, path)
        on_root(WORLD, path.with_suffix(".h5").unlink)
        with pytest.raises(InputError, match=r"mesh\.h5 does not exist"):
            mesh.read(WORLD, path)


@pytest.mark.parametrize(
    ("name", "options"), [("a.xdmf", {}), ("a.msh", {"file_format": "gmsh22", "binary": True})]
)
def test_files_converted_by_meshio(shared_tmp_path, name, options):
    def convert():
        import meshio

        meshio.read(source, "gmsh").write(shared_tmp_path / name, **options)

    source = meshed(shared_tmp_path, TAGGED, 2.2)
    on_root(WORLD, convert)
    domain = mesh.read(WORLD, shared_tmp_path / name, 1)
    assert_sound(domain, 3, 8)
    assert [size(domain, number) for number in (7, 12, 20)] == pytest.approx([1, 2, 1])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("missing.msh", None, "does not exist"),
        ("a.stl", "solid", "must end in"),
        ("a.msh", "", "no gmsh mesh"),
        ("a.msh", PLAIN, "no gmsh mesh"),
        ("a.msh", BY_HAND[:-30], "truncated"),
        ("a.msh", BY_HAND.replace("2.2", "4"), "version 2.2 or 4.1"),
        ("a.msh", BY_HAND.replace("70 31", "71 31"), "node 71"),
        ("a.msh", BY_HAND.replace("70 0 1", "70 2 2"), r"1 degenerate .* at \(1, 1\)"),
        ("a.msh", BY_HAND.replace("70 0 1", "70 nan 1"), "not finite"),
        ("a.msh", BY_HAND.replace("70 0 1 0", "70 0 1 1"), "does not lie in a plane"),
        ("a.msh", BY_HAND.replace("25 10\n", "25 70\n"), "tagged curve '5' is not part of the surface mesh"),
        ("a.msh", BY_HAND.replace("9 2 2 2 0 10", "9 3 2 2 0 99 10"), "quadrilateral .* and triangle"),
        (
            "a.geo",
            TAGGED + 'Line(10) = {1, 3}; Physical Curve("loose") = {10};\n',
            "curve 'loose' is not part",
        ),
        ("a.geo", PLAIN + "Lin(3 = ;\n", "gmsh failed.*syntax error"),
        ("a.geo", "Point(1) = {0, 0, 0};\n", "no surface or volume"),
        ("a.xdmf", "<Xdmf><Domain><Gri", "truncated"),
        ("a.geo", PLAIN + "Mesh 2; Exit;\n", "Exit command"),
        ("a.xdmf", "<Xdmf/>", "no mesh"),
    ],
    ids=lambda value: str(value)[-12:],
)
def test_bad_files_are_named_on_all_ranks(shared_tmp_path, name, content, message):
    path = shared_tmp_path / name if content is None else write(shared_tmp_path / name, content)
    with pytest.raises(InputError, match=f"{re.escape(name)}: .*{message}"):
        mesh.read(WORLD, path)
    assert_sound(mesh.read(WORLD, write(shared_tmp_path / "next.geo", PLAIN)), 3, 8)


def test_a_transform_that_would_fold_cells_is_refused(shared_tmp_path):
    flat = BY_HAND.replace("99 9 9 9", "99 0.5 0.55 0").replace("$Elements\n3", "$Elements\n5")
    cells = "6 2 0 10 25 70\n7 2 0 25 99 70\n8 2 0 25 31 99\n9 2 0 99 31 70\n$EndElements\n"
    path = write(shared_tmp_path / "flat.msh", flat[: flat.index("8 2 2 1")] + cells)
    with pytest.raises(InputError, match="inside out"):
        mesh.read(WORLD, path, grading={(0, 0): 0.5}, radius=1)
    assert_sound(mesh.read(WORLD, path, 2, grading={(0, 0): 0.5}, radius=1, method="bisection"), 1, 4)


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_damaged_files_give_a_mesh_or_an_input_error(shared_tmp_path, tmp_path, version, binary):
    data = meshed(shared_tmp_path, TAGGED, version, binary, MeshSizeFactor=4).read_bytes()

    @settings(derandomize=True, deadline=None, max_examples=40, database=None)
    @given(st.integers(0, len(data) - 3), st.binary(max_size=2) | st.sampled_from([b"-", b"9", b" ", b"e9"]))
    def check(at, noise):
        (tmp_path / "cut.msh").write_bytes(data[:at])
        with pytest.raises(InputError, match="truncated"):
            mesh.read(MPI.COMM_SELF, tmp_path / "cut.msh")
        (tmp_path / "noisy.msh").write_bytes(data[:at] + noise + data[at + 1 :])
        try:
            assert quality(simplices(mesh.read(MPI.COMM_SELF, tmp_path / "noisy.msh"))) > 0
        except InputError as error:
            assert "noisy.msh" in str(error)

    check()


@pytest.mark.parametrize(
    ("name", "numbers", "area", "length", "part", "corners"),
    [
        ("lshape", {}, 3, 8, ("side3", 2), [(0, 0)]),
        ("corner", {"angle": 5 * PI / 4}, 2.5, 6 + 2**0.5, ("side5", 2**0.5), [(0, 0)]),
        ("sector", {"angle": 4}, 2, 6, ("side2", 4), [(0, 0)]),
        (
            "polygon_with_hole",
            {"a": 0.5},
            3,
            12,
            ("hole1", 4),
            [(x, y) for x in (-0.5, 0.5) for y in (-0.5, 0.5)],
        ),
    ],
)
def test_scripts_work_in_gmsh_alone(shared_tmp_path, name, numbers, area, length, part, corners):
    numbers = numbers | {"h": 0.08, "mu": 0.4, "radius": 0.3}
    domain = mesh.read(WORLD, meshed(shared_tmp_path, SCRIPTS / f"{name}.geo", numbers=numbers))
    assert_sound(domain, area, length, 2e-3)
    assert size(domain, part[0]) == pytest.approx(part[1], rel=2e-3)
    cells = simplices(domain)
    r = np.linalg.norm(cells.mean(axis=1)[:, None] - corners, axis=2).min(axis=1)
    ratio = diameters(cells) / (0.08 * np.minimum(1, r / 0.3) ** 0.6)
    assert ratio.min() > 0.4 and ratio.max() < 2.5
    assert mesh.read(WORLD, SCRIPTS / f"{name}.geo").parts["domain"] == 2
