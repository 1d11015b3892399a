"""The ParaView files, read and integrated by VTK itself."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from ocp_dolfinx import InputError
from ocp_dolfinx._io.storage.atomic import staged
from ocp_dolfinx._io.storage.paraview import write_vtu

pytestmark = pytest.mark.parallel
WORLD = MPI.COMM_WORLD
UNIT_CUBES = {
    "interval": lambda: mesh.create_unit_interval(MPI.COMM_SELF, 4),
    "triangle": lambda: mesh.create_unit_square(MPI.COMM_SELF, 2, 2),
    "quadrilateral": lambda: mesh.create_unit_square(MPI.COMM_SELF, 2, 2, mesh.CellType.quadrilateral),
    "tetrahedron": lambda: mesh.create_unit_cube(MPI.COMM_SELF, 2, 1, 1),
    "hexahedron": lambda: mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 1, mesh.CellType.hexahedron),
}


def both_orientations(cell, degree=1):
    """The unit cube and its mirror image in x = 0. With degree 2 the inner faces are curved."""
    unit = UNIT_CUBES[cell]()
    dim = unit.topology.dim
    nodes = fem.functionspace(unit, ("Lagrange", degree))
    x, cells = nodes.tabulate_dof_coordinates()[:, :dim], nodes.dofmap.list.astype(np.int64)
    if degree > 1:
        x[:, 0] += 0.1 * np.prod(4 * x * (1 - x), axis=1)
    x, cells = np.vstack([x, x * [-1, 1, 1][:dim]]), np.vstack([cells, cells + len(x)])
    element = basix.ufl.element("Lagrange", cell, degree, shape=(dim,))
    mine = slice(None if WORLD.rank == 0 else 0)
    return mesh.create_mesh(WORLD, cells[mine], ufl.Mesh(element), x[mine])


def read(path):
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def through_vtk(on, element, values, folder):
    function = fem.Function(fem.functionspace(on, element))
    function.interpolate(values)
    with staged(WORLD) as staging:
        write_vtu(staging, folder / "f.vtu", "f", function)
    return read(folder / "f.vtu")


def integrals(grid):
    """What ParaView's Integrate Variables shows."""
    integrator = vtkIntegrateAttributes()
    integrator.SetInputData(grid)
    integrator.Update()
    tables = integrator.GetOutput().GetPointData(), integrator.GetOutput().GetCellData()
    arrays = [table.GetArray(index) for table in tables for index in range(table.GetNumberOfArrays())]
    return {array.GetName(): array.GetTuple1(0) for array in arrays}


def evaluate(cell, point):
    """Where VTK puts a point of the reference cell, and the weights of the cell's nodes there."""
    x, weights = [0.0] * 3, [0.0] * cell.GetNumberOfPoints()
    cell.EvaluateLocation(reference(0), point, x, weights)
    return np.array(x), np.array(weights)


def determinants(grid):
    for index in range(grid.GetNumberOfCells()):
        cell = grid.GetCell(index)
        dim, point = cell.GetCellDimension(), np.array([0.21, 0.13, 0.34])
        steps = [evaluate(cell, point + 1e-4 * unit)[0] - evaluate(cell, point)[0] for unit in np.eye(3)]
        yield np.linalg.det(np.array(steps)[:dim, :dim])


@pytest.mark.parametrize("cell", UNIT_CUBES)
@pytest.mark.parametrize("geometry_degree", [1, 2])
@pytest.mark.parametrize(
    "element", [("DG", 0), ("DG", 1), ("DG", 3), *(("P", k) for k in range(1, 7))], ids=str
)
def test_cells_are_positive_and_integrals_right(cell, geometry_degree, element, shared_tmp_path):
    cubes = both_orientations(cell, geometry_degree)
    values = (
        (lambda x: 3 + x[0] + 2 * x[1]) if element[1] and geometry_degree == 1 else lambda x: 3 + 0 * x[0]
    )
    grid = through_vtk(cubes, element, values, shared_tmp_path)
    dim = cubes.topology.dim
    assert min(determinants(grid)) > 0
    mean = values(np.array([0, 0.5 * (dim > 1)]))
    assert integrals(grid) == pytest.approx({("Length", "Area", "Volume")[dim - 1]: 2, "f": 2 * mean})


@pytest.mark.parametrize(
    ("cell", "degree"), [(cell, k) for cell in UNIT_CUBES for k in range(1, 2 if cell == "interval" else 7)]
)
def test_vtk_interpolates_the_same_polynomial(cell, degree, shared_tmp_path):
    def polynomial(x):
        return (0.3 + x[0] - 0.7 * x[1] + 0.4 * x[2]) ** degree

    grid = through_vtk(both_orientations(cell), ("P", degree), polynomial, shared_tmp_path)
    values = vtk_to_numpy(grid.GetPointData().GetArray("f"))
    for index in range(grid.GetNumberOfCells()):
        piece = grid.GetCell(index)
        x, weights = evaluate(piece, [0.21, 0.13, 0.34])
        nodes = [piece.GetPointId(node) for node in range(len(weights))]
        assert weights @ values[nodes] == pytest.approx(polynomial(x), abs=1e-9)


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize("degree", range(1, 6))
def test_boundaries_integrate_to_their_size(cell, degree, shared_tmp_path):
    cubes = both_orientations(cell)
    dim = cubes.topology.dim
    cubes.topology.create_connectivity(dim - 1, dim)
    boundary = mesh.create_submesh(cubes, dim - 1, mesh.exterior_facet_indices(cubes.topology))[0]
    grid = through_vtk(boundary, ("DG", degree), lambda x: x[1], shared_tmp_path)
    assert integrals(grid) == pytest.approx({("Length", "Area")[dim - 2]: 4 * dim, "f": 2 * dim})


def test_prisms_are_refused_by_name(shared_tmp_path):
    prisms = mesh.create_unit_cube(WORLD, 2, 2, 2, mesh.CellType.prism)
    with pytest.raises(InputError, match="prism cells"):
        through_vtk(prisms, ("P", 1), lambda x: x[0], shared_tmp_path)


def test_the_fields_of_a_solve_integrate_to_their_known_values(cli, shared_tmp_path):
    """The state is 1, and the target holds the control at its bound 0."""
    if WORLD.rank == 0:
        (shared_tmp_path / "box.toml").write_text(
            'mesh = {shape = "box", level = 1}\nstate = {reaction = "y", source = 1}\n'
            'control = {kind = "neumann", cost = 1, upper = 0}\nobjective.target = 5\n'
        )
    WORLD.barrier()
    cli("solve", shared_tmp_path / "box.toml", "--output", shared_tmp_path)
    assert integrals(read(shared_tmp_path / "state.vtu")) == pytest.approx({"Volume": 1, "state": 1})
    assert integrals(read(shared_tmp_path / "active_set.vtu")) == pytest.approx({"Area": 6, "active_set": 6})
