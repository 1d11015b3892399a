"""Every way in which VTK's own writer stores a grid gives the arrays that it was given."""

from itertools import product

from mpi4py import MPI

import numpy as np
import pytest
from mesh_checks import size
from vtkmodules import vtkCommonCore, vtkFiltersSources, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy

from ocp_dolfinx import InputError, mesh
from ocp_dolfinx.mesh._formats.vtu import vtu_grid


@pytest.fixture
def writer(tmp_path):
    """Of 18 triangles in [0, 3]², with numbers on points and cells, and an array of strings."""
    source = vtkFiltersSources.vtkCellTypeSource(cell_type=5, blocks_dimensions=(3, 3, 1))
    source.Update()
    grid, notes = source.GetOutput(), vtkCommonCore.vtkStringArray(name="notes")
    notes.SetNumberOfValues(18)
    for data, name, values in [
        (grid.GetPointData(), "flow", np.random.default_rng(0).random((16, 3))),
        (grid.GetCellData(), "material", np.arange(18, dtype=np.int16) % 2 + 1),
    ]:
        array = numpy_to_vtk(values, deep=True)
        array.SetName(name)
        data.AddArray(array)
    grid.GetCellData().AddArray(notes)
    return vtkIOXML.vtkXMLUnstructuredGridWriter(
        input_data=grid, file_name=str(tmp_path / "a.vtu"), block_size=64
    )


@pytest.mark.parametrize("compressor", ["None", "ZLib", "LZ4", "LZMA"])
def test_each_encoding(writer, tmp_path, compressor):
    given = writer.GetInput()
    modes = [("Ascii", False), ("Binary", False), ("Appended", False), ("Appended", True)]
    for (mode, base64), header, order in product(modes, ["UInt32", "UInt64"], ["Big", "Little"]):
        for choice in (
            f"CompressorTypeTo{compressor}",
            f"DataModeTo{mode}",
            f"HeaderTypeTo{header}",
            f"ByteOrderTo{order}Endian",
        ):
            getattr(writer, f"Set{choice}")()
        writer.SetEncodeAppendedData(base64)
        writer.Write()
        grid = vtu_grid((tmp_path / "a.vtu").read_bytes())
        assert np.array_equal(grid.points, vtk_to_numpy(given.GetPoints().GetData()))
        assert np.array_equal(
            grid.blocks[0].nodes.ravel(), vtk_to_numpy(given.GetCells().GetConnectivityArray())
        )
        assert np.array_equal(grid.point_data["flow"], vtk_to_numpy(given.GetPointData().GetArray("flow")))
        assert grid.cell_data["material"].ravel().tolist() == [1, 2] * 9


def test_all_pieces_of_a_file_are_read(writer, tmp_path):
    writer.SetDataModeToAscii()
    writer.Write()
    text = (tmp_path / "a.vtu").read_text()
    piece = text[text.index("<Piece") : text.index("</UnstructuredGrid>")]
    grid = vtu_grid(text.replace(piece, 2 * piece).encode())
    assert len(grid.points) == 32 and len(grid.cell_data["material"]) == 36
    assert np.array_equal(grid.blocks[1].nodes, grid.blocks[0].nodes + 16)


@pytest.mark.parametrize("kept", [0.3, 0.9, 0.97])
def test_tags_become_parts_and_a_file_that_is_cut_short_is_refused(writer, tmp_path, kept):
    writer.Write()
    path = tmp_path / "a.vtu"
    assert size(mesh.read(MPI.COMM_SELF, path), 2) == pytest.approx(4.5)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match="truncated"):
        mesh.read(MPI.COMM_SELF, path)
