"""Meshes that VTK itself has written, with every kind of array beside the tags."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from vtkmodules import vtkCommonCore, vtkCommonDataModel, vtkFiltersSources, vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk

import ocp_dolfinx as ocp

WORLD = MPI.COMM_WORLD


def named(name, values):
    array = numpy_to_vtk(np.asarray(values), deep=True)
    array.SetName(name)
    array.GetRange(-1)  # The legacy writer then adds METADATA.
    return array


def triangles():
    """Eight of them in (0, 2)²."""
    source = vtkFiltersSources.vtkCellTypeSource(cell_type=5, blocks_dimensions=(2, 2, 1))
    source.Update()
    return source.GetOutput()


def saved(grid, path, version=51, is_binary=True):
    if path.suffix == ".vtu":
        writer = vtkIOXML.vtkXMLUnstructuredGridWriter()
        writer.SetCompressorTypeToLZ4()
    else:
        writer = vtkIOLegacy.vtkDataSetWriter(file_version=version, file_type=1 + is_binary)
    writer.SetInputData(grid)
    writer.SetFileName(str(path))
    assert writer.Write()
    return path


@pytest.mark.parametrize("dtype", [np.int32, np.int64, np.uint8, np.int16, np.float32])
@pytest.mark.parametrize(("version", "is_binary"), [(51, True), (51, False), (42, True), (42, False)])
def test_legacy_files(tmp_path, dtype, version, is_binary):
    grid, notes = triangles(), vtkCommonCore.vtkStringArray(name="notes")
    for note in ("made today", "", "x" * 100):
        notes.InsertNextValue(note)
    grid.GetFieldData().AddArray(notes)
    grid.GetPointData().SetNormals(named("the normal", np.full((9, 3), 0.5)))
    grid.GetPointData().SetTCoords(named("texture", np.full((9, 2), 0.5)))
    grid.GetPointData().GetNormals().SetComponentName(1, "only this")
    grid.GetCellData().SetGlobalIds(named("number", np.arange(8)))
    grid.GetCellData().SetTensors(named("stress", np.full((8, 9), 0.5)))
    grid.GetCellData().SetScalars(named("material", np.array([1, 1, 1, 2, 2, 2, 2, 2], dtype)))
    grid.GetCellData().AddArray(named("heat", np.full(8, 0.5)))
    domain = ocp.mesh.read(WORLD, saved(grid, tmp_path / "a.vtk", version, is_binary))
    assert (len(domain.cells(1)), len(domain.cells(2))) == (3, 5)


@pytest.mark.parametrize("depth", [1, 3])
def test_a_legacy_image(tmp_path, depth):
    image = vtkCommonDataModel.vtkImageData(dimensions=(4, 3, depth), spacing=(1, 2, 3), origin=(5, 0, 0))
    image.GetCellData().AddArray(named("cell", np.arange(image.GetNumberOfCells(), dtype=np.int32)))
    domain = ocp.mesh.read(WORLD, saved(image, tmp_path / "a.vtk"))
    (cell,) = domain.cells(4)
    x = domain.mesh.geometry.x[domain.mesh.geometry.dofmaps[0][cell]]
    assert np.transpose([x.min(axis=0), x.max(axis=0)]).ravel() == pytest.approx(image.GetCell(4).GetBounds())


def test_hidden_cells_are_no_part_of_the_mesh(tmp_path):
    grid = triangles()
    grid.GetCellData().AddArray(named("vtkGhostType", np.array([0] * 6 + [32] * 2, np.uint8)))
    assert len(ocp.mesh.read(WORLD, saved(grid, tmp_path / "a.vtu")).cells()) == 6


def test_points_at_which_a_probe_failed_are_no_data(tmp_path):
    grid = triangles()
    is_valid = np.array([grid.GetPoint(k)[0] < 2 for k in range(9)])
    grid.GetPointData().AddArray(named("T", 300.0 * is_valid))
    grid.GetPointData().AddArray(named("vtkValidPointMask", is_valid.astype(np.int8)))

    def read(width):
        space = fem.functionspace(ocp.mesh.rectangle(WORLD, corners=[(0, 0), (width, 2)]).mesh, ("P", 1))
        return ocp.read_function(saved(grid, tmp_path / "a.vtu"), space, "T").x.array

    assert read(1) == pytest.approx(300)
    with pytest.raises(ocp.InputError, match="do not cover"):
        read(2)
