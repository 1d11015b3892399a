"""Mesh files as other programs write them, and those that are valid but do not mean what was meant."""

import re

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from mesh_checks import size
from test_mesh_files import BY_HAND, FORMATS, TAGGED, assert_tagged, meshed, write

from ocp_dolfinx import InputError, mesh
from ocp_dolfinx._runtime.parallel import on_root

pytestmark = pytest.mark.parallel
WORLD = MPI.COMM_WORLD
OCC = 'SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.5;\n'
SQUARES = OCC + "Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1};\n"
PROBLEM = '[mesh]\nfile = "made.msh"\n[state]\nreaction = "y"\n[control]\nkind = "neumann"\ncost = 1\n'


def warnings(caplog):
    """Those of rank 0. No other rank may have any."""
    first, *others = WORLD.allgather([r.getMessage() for r in caplog.records if r.levelname == "WARNING"])
    assert not any(others)
    caplog.clear()
    return first


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_parametric_nodes(shared_tmp_path, version, binary):
    path = meshed(shared_tmp_path, TAGGED, version, binary, SaveParametric=1)
    assert (b"$ParametricNodes" in path.read_bytes()) == (version == 2.2)
    assert_tagged(mesh.read(WORLD, path))


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_text_as_editors_and_other_programs_leave_it(shared_tmp_path, version):
    text = meshed(shared_tmp_path, TAGGED, version).read_text()
    for changed in [
        text.replace("\n", " \t\n"),
        text.replace("\n", "\n\n"),
        text.replace("\n", "\r"),
        text.replace("\n", "\r\r\n"),
        re.sub(r"(?<=\d) ", "\t", text),
        re.sub(r"(\.\d{5,})(?=\s)", r"\1D+00", text),
        text.encode("utf-16"),
    ]:
        assert_tagged(mesh.read(WORLD, write(shared_tmp_path / "changed.msh", changed)))


@pytest.mark.slow_variants
@pytest.mark.parametrize(
    ("script", "place"),
    [
        (SQUARES, r"\(1, "),
        (SQUARES + "Recombine Surface{:}; Transfinite Curve{:} = 3; Transfinite Surface{:};", r"\(1, "),
        (SQUARES + "Mesh.ScalingFactor = 1e-9;", r"\(1e-09, "),
        (OCC + "Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0.31, 0, 0.01, 0.01};", r"\(1, 0.31"),
        (OCC + "Rectangle(1) = {0, 0, 0, 3, 3}; Disk(2) = {1.5, 1.5, 0, 0.4};", r"\(1\."),
        (OCC + "Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {1, 0.2, 0.2, 1, 0.3, 0.3};", r"\(1, "),
    ],
    ids=["squares", "quadrilaterals", "nanometres", "small chip", "inclusion", "boxes"],
)
def test_unglued_bodies_get_a_warning_whose_advice_works(shared_tmp_path, caplog, script, place):
    mesh.read(WORLD, write(shared_tmp_path / "a.geo", script + "\n"))
    (warning,) = warnings(caplog)
    assert re.search(f"a.geo: two bodies touch or overlap at {place}", warning)
    for command in re.findall("'(.*?)'", warning):
        glued = script.replace("Recombine", f"{command} Recombine") if "Recombine" in script else script
        mesh.read(WORLD, write(shared_tmp_path / "a.geo", f"{glued}\n{command * (glued == script)}\n"))
        assert warnings(caplog) == []


def test_a_gap_is_no_contact_and_slits_and_glued_materials_get_no_warning(shared_tmp_path, caplog):
    slit = BY_HAND.replace("99 9 9 9", "99 1 0 0").replace("5\n70", "6\n11 0.5 -1 0\n70")
    slit = slit.replace("\n3\n4 1 2 5 0 25 10", "\n4\n1 2 2 1 0 10 11 99\n2 2 2 1 0 10 70 11")
    slit = slit.replace("9 2 2 2", "9 2 2 1").replace("11 0.5 -1", "11 -1 -1")
    assert size(mesh.read(WORLD, write(shared_tmp_path / "slit.msh", slit)), "boundary") > 8
    mesh.read(WORLD, write(shared_tmp_path / "glued.geo", TAGGED))
    assert warnings(caplog) == []
    mesh.read(WORLD, write(shared_tmp_path / "gap.geo", SQUARES.replace("{1, 0", "{1.001, 0")))
    (warning,) = warnings(caplog)
    assert "gap.geo: it has 2 bodies with a gap between them" in warning


def test_a_number_of_both_a_curve_and_a_surface_gets_one_warning(cli, shared_tmp_path):
    meshed(shared_tmp_path, TAGGED)
    path = write(shared_tmp_path / "a.toml", PROBLEM + "[objective]\ntarget = 1\non = 1\n")
    silent, body, side = (
        cli("solve", path, "--json", "--set", "mesh.level=2", "--set", f"objective.kind={kind}")
        for kind in ("", "domain", "boundary")
    )
    assert silent.stderr.count("warning: objective.on: '1' names both a curve and a surface") == 1
    taken = pytest.approx(silent.document["objective"], rel=1e-10)
    assert body.document["objective"] == taken and side.document["objective"] != taken
    assert "warning" not in body.stderr + side.stderr + cli("solve", path, "--set", "objective.on=7").stderr


def split_by_meshio(folder, names, shift=0.0):
    """A file of cells, one of their tags, and one of facet tags that has only the nodes it needs."""

    def convert():
        whole = meshio.read(source, "gmsh")
        x, cells, lines = whole.points, whole.get_cells_type("triangle"), whole.get_cells_type("line")
        on_cells, on_lines = (whole.get_cell_data("gmsh:physical", kind) for kind in ("triangle", "line"))
        used, lines = np.unique(lines, return_inverse=True)
        files = [
            meshio.Mesh(x[:, :2], {"triangle": cells}),
            meshio.Mesh(x, {"triangle": cells}, cell_data={"subdomains": [on_cells]}),
            meshio.Mesh(x[used] + shift, {"line": lines.reshape(-1, 2)}, cell_data={"marks": [on_lines]}),
        ]
        for name, file in zip(names, files, strict=True):
            file.write(folder / f"{name}.xdmf")

    source = meshed(folder, TAGGED, 2.2)
    on_root(WORLD, convert)
    return [folder / f"{name}.xdmf" for name in names]


@pytest.mark.parametrize("names", [("a", "a_cells", "a_facets"), ("a", "a_subdomains", "a_boundaries")])
def test_tag_files_are_found_by_their_names(shared_tmp_path, names):
    path = split_by_meshio(shared_tmp_path, names)[0]
    domain = mesh.read(WORLD, path, 1)
    assert [size(domain, number) for number in (7, 12, 20)] == pytest.approx([1, 2, 1])
    assert list(mesh.read(WORLD, path, tags=[]).parts) == ["boundary"]


def test_a_problem_file_names_its_tag_files_and_notices_their_change(cli, shared_tmp_path):
    split_by_meshio(shared_tmp_path, ("a", "b", "c"))
    text = PROBLEM.replace('"made.msh"', '"a.xdmf"\ntags = ["b.xdmf", "c.xdmf"]')
    path = write(shared_tmp_path / "a.toml", text + "on = 12\n[objective]\ntarget = 1\non = 20\n")
    command = ("solve", path, "--json", "--output", shared_tmp_path / "run", "--resume")
    whole = cli("solve", path, "--json", "--set", "mesh.file=made.msh").document
    assert cli(*command).document["objective"] == pytest.approx(whole["objective"], rel=1e-10)
    split_by_meshio(shared_tmp_path, ("x", "y", "c"), shift=0.01)
    assert "the mesh file has changed" in cli(*command, code=2).stderr


def test_the_tags_of_another_mesh_are_not_used(shared_tmp_path, caplog):
    path, _, facets = split_by_meshio(shared_tmp_path, ("a", "a_cells", "a_facets"), shift=0.01)
    assert set(mesh.read(WORLD, path).parts) == {"boundary", "1", "20"}
    assert re.search("a_facets.xdmf are not used .* another mesh", warnings(caplog)[0])
    with pytest.raises(InputError, match="a_facets.xdmf: They belong to another mesh"):
        mesh.read(WORLD, path, tags=facets)
    with pytest.raises(InputError, match="Only an .xdmf mesh"):
        mesh.read(WORLD, shared_tmp_path / "made.msh", tags=facets)


def test_dolfinx_writes_tags_without_a_geometry(shared_tmp_path):
    def save():
        domain = mesh.box(MPI.COMM_SELF, 1)
        tags = dolfinx.mesh.meshtags(domain.mesh, 2, domain.facets("top"), 4)
        with dolfinx.io.XDMFFile(MPI.COMM_SELF, shared_tmp_path / "a.xdmf", "w") as file:
            file.write_mesh(domain.mesh)
        with dolfinx.io.XDMFFile(MPI.COMM_SELF, shared_tmp_path / "a_facets.xdmf", "w") as file:
            file.write_meshtags(tags, domain.mesh.geometry)

    on_root(WORLD, save)
    assert size(mesh.read(WORLD, shared_tmp_path / "a.xdmf"), 4) == pytest.approx(1)


@pytest.mark.parametrize(
    ("typed", "advice"),
    [
        ("1e-10,1e-11", "these are 2 values"),
        ("0.1,0.01", "these are 2 values"),
        ("1,10,100", "these are 3 values"),
        ("1,5e-3", "decimal comma; write 1.5e-3"),
        ("1,000,000", "write 1000000"),
        ("2*1e-10,1", "unexpected ','"),
    ],
)
def test_commas_in_a_number_get_advice_that_fits(cli, typed, advice):
    assert advice in cli("solve", "neumann-lshape", "--set", f"control.cost={typed}", code=2).stderr
