"""Meshes from other programs, with their parts."""

import gzip
import json
import re
from itertools import combinations
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mesh_checks import assert_sound, facets, simplices, size, volumes
from test_mesh_files import TAGGED, write

from ocp_dolfinx import InputError, mesh
from ocp_dolfinx._runtime.parallel import on_root

WORLD = MPI.COMM_WORLD
# Two blocks, 1 x 2 x 3 and 2 x 2 x 3, that share a face.
BLOCKS = """SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 2, 3}; Box(2) = {1, 0, 0, 2, 2, 3}; MeshSize{:} = 1.5;
"""
SOLID = (
    BLOCKS
    + """BooleanFragments{ Volume{:}; Delete; }{} MeshSize{:} = 1.5;
Physical Volume("copper", 1) = {1}; Physical Volume("steel", 2) = {2};
Physical Surface("base", 5) = Surface In BoundingBox{-1, -1, -1, 4, 3, 0.1};
Physical Surface("joint", 6) = Surface In BoundingBox{0.9, -1, -1, 1.1, 3, 4};
"""
)
NAMED, NUMBERED = {"copper": 6, "steel": 12, "base": 6, "joint": 6}, {1: 6, 2: 12, 5: 6, 6: 6}


def by_gmsh(path, script=SOLID, **options):
    """The file that gmsh writes of a script."""

    def generate():
        import gmsh

        gmsh.initialize(["gmsh", "-v", "0"], readConfigFiles=False, interruptible=False)
        try:
            if path.suffix == ".med" and "Med" not in gmsh.option.getString("General.BuildOptions").split():
                return "This gmsh was built without MED."
            gmsh.open(str(source))
            for name, value in options.items():
                gmsh.option.setNumber(f"Mesh.{name}", value)
            gmsh.model.mesh.generate(gmsh.model.getDimension())
            gmsh.write(str(path))
        finally:
            gmsh.finalize()

    source = write(path.with_suffix(".geo"), script)
    if reason := on_root(WORLD, generate):
        pytest.skip(reason)
    return path


def as_meshio(folder, script=SOLID, **options):
    import meshio

    return meshio.read(by_gmsh(folder / "made.msh", script, MshFileVersion=2.2, **options), "gmsh")


def by_meshio(path, **options):
    made = as_meshio(path.parent)
    on_root(WORLD, lambda: made.write(path, **options))
    return path


def sizes(domain, names):
    return {name: size(domain, name) for name in names}


SAMPLES = {
    "a.vtk": (by_gmsh, NUMBERED),
    "b.vtk": (by_meshio, NUMBERED),
    "a.vtu": (by_meshio, NUMBERED),
    "a.mesh": (lambda path: by_gmsh(path, SaveElementTagType=2), NUMBERED),
    "a.inp": (lambda path: by_gmsh(path, SaveGroupsOfNodes=1), NAMED),
    "b.inp": (lambda path: by_gmsh(path, ElementOrder=2), NAMED),
    "a.med": (lambda path: by_gmsh(path, ElementOrder=2), NAMED),
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", SAMPLES)
def test_a_solid_keeps_its_parts(shared_tmp_path, name):
    make, expected = SAMPLES[name]
    domain = mesh.read(WORLD, make(shared_tmp_path / name), 1)
    assert_sound(domain, 18, 42)
    assert sizes(domain, expected) == pytest.approx(expected)
    assert [domain.parts[str(part)] for part in expected] == [3, 3, 2, 2]


@pytest.mark.parametrize("suffix", [".inp", ".med"])
def test_a_plane_mesh_keeps_names_with_accents_and_parts_that_overlap(tmp_path, suffix):
    domain = mesh.read(WORLD, by_gmsh(tmp_path / f"a{suffix}", TAGGED.replace("côté entrée", "côté")))
    expected = {"côté": 2, "inlet": 1, "seam": 2, "strip": 1}
    assert sizes(domain, expected) == pytest.approx(expected)


def test_a_med_file_keeps_its_groups_of_nodes_and_the_cells_without_a_group(tmp_path):
    import meshio

    solid = as_meshio(tmp_path)
    cells = solid.get_cells_type("tetra")
    families = {"cell_tags": [-(solid.get_cell_data("gmsh:physical", "tetra") == 1).astype(int)]}
    made = meshio.Mesh(
        solid.points, [("tetra", cells)], {"point_tags": 1 * (solid.points[:, 0] == 3)}, families
    )
    made.point_tags, made.cell_tags = {1: ["end"]}, {-1: ["copper"]}
    made.write(tmp_path / "a.med")
    domain = mesh.read(WORLD, tmp_path / "a.med")
    assert_sound(domain, 18, 42)
    assert sizes(domain, ["end", "copper"]) == pytest.approx({"end": 6, "copper": 6})


def test_several_arrays_of_tags_are_kept_apart(tmp_path):
    import meshio

    arrays = {"metal": [[1, 2]], "zone": [[2, 2]], "vtkOriginalCellIds": [[0, 1]], "heat": [[0.0, 3.0]]}
    points, cells = [[0.0, 0, 0], [1, 0, 0], [0, 1, 0], [2, 2, 0]], [("triangle", [[0, 1, 2], [1, 3, 2]])]
    meshio.Mesh(points, cells, cell_data=arrays).write(tmp_path / "a.vtu")
    domain = mesh.read(WORLD, tmp_path / "a.vtu")
    found = sizes(domain, set(domain.parts) - {"boundary"})
    assert found == pytest.approx({"metal_1": 0.5, "metal_2": 1.5, "zone_2": 2})


TETRAHEDRON = [[0, 0, 0], [1, 0, 0], [0, 2, 0], [0, 0, 3]]
BRICK = [[x, y, z] for z in (0, 3) for x, y in [(0, 0), (1, 0), (1, 2), (0, 2)]]


def centre(domain, on):
    import dolfinx

    return dolfinx.mesh.compute_midpoints(domain.mesh, domain.mesh.topology.dim - 1, domain.facets(on))[0]


@pytest.fixture
def exodus(run, tmp_path):
    def exodus(*arguments):
        path = tmp_path / "a.exo"
        run("python", Path(__file__).with_name("exodus_file.py"), json.dumps([str(path), *arguments]))
        return path

    return exodus


def test_exodus_with_64_bit_data_is_read_unless_netcdf4_cannot_load(exodus):
    path = exodus("NETCDF3_64BIT_DATA", "TETRA4", TETRAHEDRON, 4)
    try:
        import netCDF4  # noqa: F401
    except TypeError:
        with pytest.raises(InputError, match="needs netCDF4, which is installed but fails to load"):
            mesh.read(WORLD, path)
    else:
        assert mesh.read(WORLD, path).parts["body"] == 3


@pytest.mark.parametrize(
    ("netcdf_format", "kind", "points", "sides"),
    [
        ("NETCDF3_64BIT_OFFSET", "TETRA4", TETRAHEDRON, 4),
        ("NETCDF4", "HEX8", BRICK, 6),
        ("NETCDF3_CLASSIC", "TRI3", [[0, 0], [1, 0], [0, 2]], 3),
        ("NETCDF4_CLASSIC", "QUAD4", [point[:2] for point in BRICK[:4]], 4),
    ],
)
def test_exodus_side_sets_are_where_vtk_finds_them(exodus, netcdf_format, kind, points, sides):
    from vtkmodules.vtkIOExodus import vtkExodusIIReader

    path = exodus(netcdf_format, kind, points, sides)
    domain, reader = mesh.read(WORLD, path), vtkExodusIIReader()
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    for k in range(sides):
        reader.SetObjectStatus(reader.SIDE_SET, k, 1)
    reader.Update()
    for k in range(sides):
        side = reader.GetOutput().GetBlock(4).GetBlock(k)
        middle = np.mean([side.GetPoint(n) for n in range(side.GetNumberOfPoints())], axis=0)
        assert centre(domain, 11 + k) == pytest.approx(middle)
    assert domain.parts["body"] == domain.parts["7"] == len(points[0])
    assert len(domain.facets(30)) == 1 and centre(domain, 30)[len(points[0]) - 1] == 0


def dolfin_files(folder, numbering):
    """SOLID as dolfin-convert writes it, or with the facets' tags as DOLFIN itself does."""
    solid = as_meshio(folder)
    cells = np.sort(solid.get_cells_type("tetra"), axis=1).tolist()
    triangles = np.sort(solid.get_cells_type("triangle"), axis=1).tolist()
    tags = dict(zip(map(tuple, triangles), solid.get_cell_data("gmsh:physical", "triangle"), strict=True))
    of_cells = [list(combinations(cell, 3))[::-1] for cell in cells]

    def function(dim, values):
        rows = "".join(f'<entity index="{k}" value="{value}"/>' for k, value in enumerate(values))
        return f'<mesh_function type="uint" dim="{dim}" size="{len(values)}">{rows}</mesh_function>'

    met = list(dict.fromkeys(facet for own in of_cells for facet in own))
    on_facets = function(2, [tags.get(facet, 0) for facet in (sorted(met) if numbering == "sorted" else met)])
    if numbering in ("by cell", "within"):
        rows = "".join(
            f'<value cell_index="{c}" local_entity="{k}" value="{tags.get(facet, 0)}"/>'
            for c, own in enumerate(of_cells)
            for k, facet in enumerate(own)
        )
        on_facets = f'<mesh_value_collection type="uint" dim="2">{rows}</mesh_value_collection>'
    text = f'<mesh celltype="tetrahedron" dim="3"><vertices size="{len(solid.points)}">'
    text += "".join(
        f'<vertex index="{k}" x="{x}" y="{y}" z="{z}"/>' for k, (x, y, z) in enumerate(solid.points)
    )
    text += f'</vertices><cells size="{len(cells)}">'
    for k, (a, b, c, d) in enumerate(cells):
        text += f'<tetrahedron index="{k}" v0="{b}" v1="{a}" v2="{c}" v3="{d}"/>'
    text += f"</cells><domains>{on_facets * (numbering == 'within')}</domains></mesh>"
    files = {"a": text, "a_physical_region": function(3, solid.get_cell_data("gmsh:physical", "tetra"))}
    files |= {} if numbering == "within" else {"a_facet_region": on_facets}
    for name, content in files.items():
        write(folder / f"{name}.xml", f"<dolfin>{content}</dolfin>")
        write(folder / f"{name}.xml.gz", gzip.compress(f"<dolfin>{content}</dolfin>".encode("utf-16")))
    return folder / "a.xml"


@pytest.mark.parametrize("numbering", ["sorted", "as met", "by cell", "within"])
def test_dolfin_xml_with_its_tags(tmp_path, numbering):
    path = dolfin_files(tmp_path, numbering)
    for file in (path, path.with_suffix(".xml.gz")):
        domain = mesh.read(WORLD, file)
        assert_sound(domain, 18, 42)
        assert sizes(domain, [*NUMBERED, 0]) == pytest.approx(NUMBERED | {0: 36})
        assert facets(domain, 6)[..., 0] == pytest.approx(1)


def test_dolfin_tags_of_another_mesh_are_refused(tmp_path):
    path = dolfin_files(tmp_path, "sorted")
    shorter = re.sub('<entity index="0".*?>', "", (tmp_path / "a_facet_region.xml").read_text())
    with pytest.raises(InputError, match="other.xml: They belong to another mesh"):
        mesh.read(WORLD, path, tags=write(tmp_path / "other.xml", shorter))
    with pytest.raises(InputError, match="a.xml: It holds no tags"):
        mesh.read(WORLD, path, tags=path)


@pytest.mark.parallel
def test_the_solids_of_a_step_file_are_glued_and_named(shared_tmp_path):
    path = by_gmsh(shared_tmp_path / "a.step", BLOCKS)
    on_root(
        WORLD,
        lambda: path.write_text(
            re.sub(r"Open CASCADE STEP translator [\d. ]+\.2'", "lid'", path.read_text())
        ),
    )
    domain = mesh.read(WORLD, path, scale=1e-3)
    assert_sound(domain, 18e-9, 42e-6)
    assert sizes(domain, ["solid1", "lid"]) == pytest.approx({"solid1": 6e-9, "lid": 12e-9}, rel=1e-10, abs=0)
    faces = [name for name in domain.parts if name.startswith("face")]
    assert len(faces) == 11 and size(domain, faces[0]) > 0
    assert volumes(facets(domain, faces)).sum() == pytest.approx(48e-6)


def test_gmsh_follows_the_curved_faces_of_a_solid(tmp_path):
    path = by_gmsh(tmp_path / "a.stp", 'SetFactory("OpenCASCADE"); Cylinder(1) = {0, 0, 0, 0, 0, 1, 1};\n')
    coarse = mesh.read(WORLD, path, method="gmsh")
    errors = [np.pi - volumes(simplices(domain)).sum() for domain in (coarse, coarse.refine())]
    assert 0 < errors[1] < errors[0] / 3


@pytest.mark.parallel
@pytest.mark.parametrize(
    "suffix", [".vtu", ".vtk", ".inp", ".med", ".exo", ".mesh", ".xml", ".xml.gz", ".step"]
)
def test_foreign_files_are_named_on_all_ranks(shared_tmp_path, suffix):
    for content in (b"", b"x1,x2\n1,2\n", bytes(range(256))):
        with pytest.raises(InputError, match=rf"a\{suffix}: This is no \w+"):
            mesh.read(WORLD, write(shared_tmp_path / f"a{suffix}", content))


@pytest.mark.parametrize("name", ["a.vtk", "b.vtk", "a.vtu", "a.mesh", "a.med"])
def test_truncated_files_are_refused(tmp_path, name):
    data = SAMPLES[name][0](tmp_path / name).read_bytes()
    for share in (0.3, 0.7, 0.88):
        with pytest.raises(InputError, match="truncated"):
            mesh.read(WORLD, write(tmp_path / name, data[: int(share * len(data))]))


def exodus_square(path, kind="QUAD4", **sets):
    """The unit square as one element of block 7, in netCDF's classic format."""
    from scipy.io import netcdf_file

    arrays = {"coordx": [0.0, 1, 1, 0], "coordy": [0.0, 0, 1, 1], "connect1": [[1, 2, 3, 4]], "eb_prop1": [7]}
    with netcdf_file(path, "w") as file:
        for name, values in (arrays | sets).items():
            axes = [f"{name}_{k}" for k in range(np.ndim(values))]
            for axis, length in zip(axes, np.shape(values), strict=True):
                file.createDimension(axis, length)
            file.createVariable(name, "d" if "coord" in name else "i", axes)[:] = values
        file.variables["connect1"].elem_type = kind
    return path


@pytest.mark.parametrize("suffix", [".exo", ".g", ".gen"])
def test_node_sets_and_side_sets_with_one_number_can_both_be_had(tmp_path, caplog, suffix):
    sets = {"ns_prop1": [1, 2, 3], "node_ns1": [1, 4], "node_ns2": [2, 3], "node_ns3": [1], "es_prop1": [44]}
    sets |= {"ss_prop1": [1, 2], "elem_ss1": [1], "side_ss1": [2], "elem_ss2": [1], "side_ss2": [2]}
    domain = mesh.read(WORLD, exodus_square(tmp_path / f"a{suffix}", **sets))
    places = {name: centre(domain, name)[0] for name in set(domain.parts) - {"7", "boundary"}}
    assert places == {"1": 1, "nodes_1": 0, "2": 1}
    assert all(f": {name}." in caplog.text for name in ("nodes_1", "3", "44"))


@pytest.mark.parametrize("sides", [[1, 3], [3, 5]])
def test_the_edges_of_a_triangle_in_space_in_both_numberings(tmp_path, sides, caplog):
    sets = {
        "ss_prop1": [1, 2],
        "elem_ss1": [1],
        "side_ss1": sides[:1],
        "elem_ss2": [1],
        "side_ss2": sides[1:],
    }
    path = exodus_square(tmp_path / "a.e", "TRI3", coordz=[0.0] * 4, connect1=[[1, 2, 4]], **sets)
    domain = mesh.read(WORLD, path)
    assert [centre(domain, k).tolist() for k in (1, 2)] == [[0.5, 0, 0], [0, 0.5, 0]]
    assert ("numbered 1, 2 and 3" in caplog.text) == (max(sides) == 3)  # Only then is it a guess.


def test_a_med_file_with_9_node_quadrilaterals(tmp_path):
    script = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Recombine Surface{1}; MeshSize{:} = 0.5;'
    options = {"ElementOrder": 2, "SubdivisionAlgorithm": 1}
    meshes = [
        mesh.read(WORLD, by_gmsh(tmp_path / name, script, **options)).mesh for name in ("a.med", "a.msh")
    ]
    areas = [fem.assemble_scalar(fem.form(1 * ufl.dx(each))) for each in meshes]
    assert areas[0] == pytest.approx(areas[1], rel=1e-12) == pytest.approx(np.pi, rel=1e-4)


def test_one_of_several_med_meshes_is_chosen_by_name(cli, tmp_path):
    import h5py
    import meshio

    path = tmp_path / "a.rmed"
    meshio.write_points_cells(
        path, [[0.0, 0], [1, 0], [0, 1]], [("triangle", [[0, 1, 2]])], file_format="med"
    )
    with h5py.File(path, "r+") as file:
        for group in (file["ENS_MAA"], file["FAS"]):
            group.move(next(iter(group)), "Bracket")
            group.copy("Bracket", "Washer")
        next(iter(file["ENS_MAA/Washer"].values()))["NOE/COO"][...] *= 2
    for name in (None, "Nut"):
        with pytest.raises(InputError, match="Choose one of Bracket, Washer"):
            mesh.read(WORLD, path, name=name)
    assert volumes(simplices(mesh.read(WORLD, path, name="Bracket"))) == pytest.approx(0.5)
    problem = write(tmp_path / "a.toml", 'mesh = {file = "a.rmed", name = "Washer"}\nstate.reaction = "y"')
    for source in ([problem], [path, "--set", "mesh.name=Washer"]):
        length = cli("mesh", *source, "--json").document["parts"]["boundary"]["measure"]
        assert length == pytest.approx(4 + 8**0.5)
    with pytest.raises(InputError, match="Only a .med file"):
        mesh.read(WORLD, exodus_square(tmp_path / "a.g"), name="Washer")


def test_points_and_edges_of_a_solid_are_named_as_left_out(tmp_path, caplog):
    last_line = 'Physical Curve("weld") = {1}; Physical Curve("rim") = {2}; Physical Point("probe") = {1};'
    mesh.read(WORLD, write(tmp_path / "a.geo", SOLID + last_line))
    assert "weld" in caplog.text and "probe" in caplog.text and "joint" not in caplog.text


def test_medit_sections_that_are_not_read_are_named(tmp_path, caplog):
    text = "MeshVersionFormatted 1\nDimension 2\nVertices 3\n0 0 1\n2 0 1\n0 1 1\nRequiredEdges\n1\n1\n"
    domain = mesh.read(WORLD, write(tmp_path / "a.mesh", text + "# A remark\nTriangles\n1\n1 2 3 5\nEnd\n"))
    assert size(domain, 5) == pytest.approx(1) and "RequiredEdges" in caplog.text
