"""Functions from files and other meshes, against the formulas that the data were made from."""

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from dolfinx import fem, io, mesh

import ocp_dolfinx as ocp
from ocp_dolfinx._io.data import on_facets, open_source
from ocp_dolfinx._io.storage.atomic import staged
from ocp_dolfinx._io.storage.paraview import write_vtu
from ocp_dolfinx._pointwise import Region
from ocp_dolfinx._runtime.parallel import on_root

COMM = MPI.COMM_WORLD
RANDOM = np.random.default_rng(0).random((40, 3))
CORNERS = np.indices((2, 2, 2)).reshape(3, -1).T


def linear(x):
    return 1 + 2 * x[0] - 3 * x[1] + 0.5 * x[2]


def function(on, element, formula):
    made = fem.Function(fem.functionspace(on, element), name="T")
    made.interpolate(formula)
    return made


def assert_reads(source, on, formula, element=("Lagrange", 2), atol=1e-7, **options):
    expected = function(on, element, formula)
    found = ocp.read_function(source, expected.function_space, **options)
    np.testing.assert_allclose(found.x.array, expected.x.array, atol=atol)


def scan(folder, points, formula=linear):
    """A table of `formula` at the points."""
    path, padded = folder / "scan.csv", np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    header = ",".join([*"xyz"[: points.shape[1]], "value"])
    table = np.column_stack([points, formula(padded.T)])
    on_root(COMM, lambda: np.savetxt(path, table, delimiter=",", header=header))
    return path


def our_vtu(folder, written):
    with staged(COMM) as staging:
        write_vtu(staging, folder / "f.vtu", "T", written)
    return folder / "f.vtu"


def boundary_of(whole, where=lambda x: x[0] == x[0]):
    dim = whole.topology.dim - 1
    return mesh.create_submesh(whole, dim, mesh.locate_entities_boundary(whole, dim, where))[0]


@pytest.fixture(scope="module")
def square():
    return mesh.create_unit_square(COMM, 4, 4)


@pytest.fixture(scope="module")
def cube():
    return mesh.create_unit_cube(COMM, 2, 2, 3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cell", "degree"), [("triangle", 4), ("quadrilateral", 1), ("tetrahedron", 2), ("hexahedron", 2)]
)
def test_our_own_vtu_files_keep_their_degree(shared_tmp_path, square, cube, cell, degree):
    def polynomial(x):
        return linear(x) ** degree + x[0] * x[1] * (degree > 1)

    kind = mesh.CellType[cell]
    is_plane = mesh.cell_dim(kind) == 2
    other = (
        mesh.create_unit_square(COMM, 3, 2, kind) if is_plane else mesh.create_unit_cube(COMM, 2, 2, 2, kind)
    )
    path = our_vtu(shared_tmp_path, function(other, ("Lagrange", degree), polynomial))
    assert_reads(path, square if is_plane else cube, polynomial)


@pytest.mark.parallel
def test_jumps_vectors_and_boundaries(shared_tmp_path, square):
    def steps(x):
        return np.floor(2 * x[0]) + 10 * np.floor(2 * x[1])

    coarse = mesh.create_unit_square(COMM, 2, 2)
    expected = function(square, ("DG", 1), function(square, ("DG", 0), steps))
    found = ocp.read_function(
        our_vtu(shared_tmp_path, function(coarse, ("DG", 0), steps)), expected.function_space
    )
    np.testing.assert_allclose(found.x.array, expected.x.array)
    path = our_vtu(shared_tmp_path, function(coarse, ("DG", 1, (2,)), lambda x: x[:2]))
    assert_reads(path, square, lambda x: x[:2], ("N2curl", 1))
    with pytest.raises(ocp.InputError, match="f.vtu: the data have 3 components, not 1"):
        assert_reads(path, square, linear)
    path = our_vtu(shared_tmp_path, function(boundary_of(coarse), ("Lagrange", 1), linear))
    assert_reads(path, boundary_of(square), linear)
    with pytest.raises(
        ocp.InputError, match=r"f.vtu: the data do not cover the point .*\(0, 0\) and \(1, 1\)"
    ):
        assert_reads(path, square, linear)


@pytest.mark.parallel
def test_each_boundary_facet_of_a_corner_cell_keeps_its_value(cube):
    given = function(boundary_of(cube), ("DG", 0), linear)
    facets = mesh.exterior_facet_indices(cube.topology)
    found = on_facets(open_source(COMM, given), cube, facets, 1, jumps=True)
    sides = Region.of_facets(cube, facets)
    entities, vertices = np.arange(len(sides.cells)), np.array([[0.0, 0], [1, 0], [0, 1]])
    centres = sides.points(entities, vertices).x.mean(axis=2, keepdims=True)
    np.testing.assert_allclose(
        sides.points(entities, vertices).evaluate(found) - linear(centres), 0, atol=1e-12
    )


@pytest.mark.parallel
def test_the_files_of_dolfinx_and_meshio(shared_tmp_path, square):
    other = mesh.create_unit_square(COMM, 3, 2)
    with io.XDMFFile(COMM, shared_tmp_path / "f.xdmf", "w") as file:
        file.write_mesh(other)
        file.write_function(function(other, ("Lagrange", 1), lambda x: 0 * x[0]), 0.0)
        file.write_function(function(other, ("Lagrange", 1), linear), 1.0)
    assert_reads(shared_tmp_path / "f.xdmf", square, linear)

    points = 1000.0 * CORNERS[::2]
    cells = [("line", [[0, 1]]), ("triangle", [[0, 2, 3], [0, 3, 1]])]
    grid = meshio.Mesh(points, cells, {"T": linear(points.T / 1000)}, {"k": [[9.0], [1.0, 2.0]]})
    for name in ("mm.vtu", "mm.xdmf"):
        on_root(COMM, lambda name=name: grid.write(shared_tmp_path / name))
        path = shared_tmp_path / name
        assert_reads(path, square, linear, field="t", scale=1e-3)
        assert_reads(path, square, lambda x: 1 + (x[1] > x[0]), ("DG", 0), field="k", scale=1e-3)
    for options, message in [
        ({}, "several fields; choose one with field: T, k"),
        ({"field": "Temp"}, "unknown field 'Temp'"),
        ({"field": "T"}, "1000 times as wide as the mesh.*scale"),
        ({"field": "T", "scale": 1e-4}, "do not cover"),
    ]:
        with pytest.raises(ocp.InputError, match=f"mm.xdmf: .*{message}"):
            assert_reads(path, square, linear, **options)


@pytest.mark.parametrize("is_compressed", [False, True])
def test_raw_files_of_vtk_with_cells_of_several_types(tmp_path, square, is_compressed):
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader, vtkXMLUnstructuredGridWriter

    points, path = np.array([[x, y, 0] for x in (0, 0.4, 1) for y in (0, 1)]), tmp_path / "mixed.vtu"
    cells = [("quad", [[0, 2, 3, 1]]), ("triangle", [[2, 4, 5], [2, 5, 3]])]
    meshio.Mesh(points, cells, {"T": linear(points.T)}).write(path)
    reader, writer = vtkXMLUnstructuredGridReader(), vtkXMLUnstructuredGridWriter()
    reader.SetFileName(str(path))
    reader.Update()
    writer.SetInputData(reader.GetOutput())
    writer.SetFileName(str(path))
    writer.SetEncodeAppendedData(False)
    writer.SetCompressorType(int(is_compressed))
    writer.Write()
    assert_reads(path, square, linear)
    path.write_bytes(path.read_bytes()[:-150])
    with pytest.raises(ocp.InputError, match="mixed.vtu: .*damaged"):
        assert_reads(path, square, linear)


@pytest.mark.parallel
def test_scattered_points_are_interpolated_linearly(shared_tmp_path, square, cube):
    cloud = np.vstack([RANDOM, CORNERS, CORNERS])
    assert_reads(scan(shared_tmp_path, cloud), cube, linear)
    assert_reads(scan(shared_tmp_path, cloud[:, :2]), square, linear)
    assert_reads(scan(shared_tmp_path, CORNERS[::2]), square, linear)
    with pytest.raises(ocp.InputError, match="the data have 3 coordinates, but the mesh has 2"):
        assert_reads(scan(shared_tmp_path, cloud), square, linear)


def test_scattered_points_on_a_plane_a_line_and_a_circle(tmp_path):
    tilted = mesh.create_unit_cube(COMM, 2, 2, 2)
    face = boundary_of(tilted, lambda x: np.isclose(x[2], 1))
    turn = np.linalg.qr(RANDOM[:3])[0]
    face.geometry.x[:] = face.geometry.x @ turn
    points = np.vstack([RANDOM, CORNERS]) * [1, 1, 0] + [0, 0, 1]
    assert_reads(scan(tmp_path, (points @ turn).round(6)), face, linear, atol=1e-4)
    edge = boundary_of(mesh.create_unit_square(COMM, 3, 3), lambda x: np.isclose(x[1], 0))
    edge.geometry.x[:, 1] = 2 * edge.geometry.x[:, 0]
    assert_reads(scan(tmp_path, points[:, :1] * [1, 2]), edge, linear)
    # The nearest value would be wrong by up to 0.18.
    arc = boundary_of(ocp.mesh.sector(COMM, 4.0, level=3).mesh, lambda x: np.hypot(x[0], x[1]) > 0.999)
    angles = np.linspace(0, 2 * np.pi, 64)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    assert_reads(scan(tmp_path, circle), arc, linear, ("Lagrange", 1), atol=0.02)


@pytest.mark.parallel
def test_outside_the_hull_the_nearest_point_holds_but_not_far_away(shared_tmp_path, square):
    points = np.array([[0.3, 0.1], [0.9, 0.1], [0.9, 0.9], [0.3, 0.9], [0.5, 0.5]])
    left = boundary_of(square, lambda x: np.isclose(x[0], 0))
    assert_reads(
        scan(shared_tmp_path, points, lambda x: x[1]), left, lambda x: 0.1 + 0.8 * (x[1] > 0.5), ("DG", 0)
    )
    with pytest.raises(ocp.InputError, match=r"scan.csv: the data do not cover the point \(1, 1\)"):
        assert_reads(scan(shared_tmp_path, points / 1000), square, linear)
