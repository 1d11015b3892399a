"""The spellings of XDMF. Each file is the rectangle 2 x 1 in two triangles."""

from mpi4py import MPI

import numpy as np
import pytest
from mesh_checks import assert_sound, facets, simplices

from ocp_dolfinx import InputError, mesh

X = np.array([[0, 0], [2, 0], [2, 1], [0, 1]])


def item(values, options=""):
    shape, text = (" ".join(map(str, numbers)) for numbers in (np.shape(values), np.ravel(values)))
    return f'<DataItem Dimensions="{shape}" {options}>{text}</DataItem>'


AXES = item(X[:, 0]) + item(X[:, 1])
GEOMETRY = f'<Geometry GeometryType="XY">{item(X)}</Geometry>'
TOPOLOGY = f'<Topology TopologyType="Triangle">{item([[0, 1, 2], [0, 2, 3]])}</Topology>'


def read(folder, geometry=GEOMETRY, topology=TOPOLOGY, more=""):
    shared = item(X, 'Name="nodes"')
    (folder / "a.xdmf").write_text(
        f"<Xdmf><Domain>{shared}<Grid>{geometry}{topology}{more}</Grid></Domain></Xdmf>"
    )
    (folder / "x.bin").write_bytes(b"head" + X.astype(">f8").tobytes())
    return mesh.read(MPI.COMM_WORLD, folder / "a.xdmf")


@pytest.mark.parametrize(
    ("kind", "content"),
    [
        ('Type="XY"', item(X)),
        ('GeometryType="X_Y_Z"', AXES + item([0] * 4)),
        ('GeometryType="x_y"', AXES),
        ("", item(np.column_stack([X, [0] * 4]).ravel())),
        ('Type="XY"', '<DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="nodes"]</DataItem>'),
        ('Type="XY"', '<DataItem Reference="/Xdmf/Domain/DataItem[1]"/>'),
        ('Type="XY"', f'<DataItem ItemType="Function" Function="JOIN($0, $1)">{AXES}</DataItem>'),
        (
            'Type="XY"',
            f'<DataItem ItemType="HyperSlab" Dimensions="4 2">{item([[0, 0], [2, 1], [4, 2]])}'
            f"{item(X.repeat(2, axis=0))}</DataItem>",
        ),
        (
            'Type="XY"',
            '<DataItem Format="Binary" Dimensions="4 2" Precision="8" Endian="Big" Seek="4">x.bin</DataItem>',
        ),
    ],
)
def test_geometries(tmp_path, kind, content):
    assert_sound(read(tmp_path, f"<Geometry {kind}>{content}</Geometry>"), 2, 6)


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        ('Type="Triangle" BaseOffset="1"', [1, 2, 3, 1, 3, 4]),
        ('Type="Mixed" BaseOffset="1"', [4, 1, 2, 3, 4, 1, 3, 4, 2, 2, 1, 2]),
        ('Type="Polygon" NodesPerElement="3"', [0, 1, 2, 0, 2, 3]),
    ],
)
def test_topologies(tmp_path, kind, values):
    assert_sound(read(tmp_path, topology=f"<Topology {kind}>{item(values)}</Topology>"), 2, 6)


@pytest.mark.parametrize(
    "change",
    [
        {"topology": '<Topology Type="2DSMesh" Dimensions="2 2"/>'},
        {"topology": TOPOLOGY.replace("Triangle", "Wedge")},
        {"geometry": GEOMETRY.replace("XY", "ORIGIN_DXDY")},
        {"geometry": GEOMETRY.replace("<DataItem", '<DataItem Type="Function" Function="2*$0"')},
    ],
)
def test_a_sound_file_is_not_called_damaged(tmp_path, change):
    with pytest.raises(InputError, match="not supported. Open the file in ParaView"):
        read(tmp_path, **change)


def test_sets_become_parts_and_arrays_are_kept_apart(tmp_path, caplog):
    more = f'<Set Name="upper" SetType="Cell">{item([1])}</Set>'
    more += f'<Set Name="left" SetType="Node">{item([0, 3])}</Set>'
    for name, tags in {"metal": [1, 2], "zone": [3, 1]}.items():
        more += f'<Attribute Name="{name}" Center="Cell">{item(tags)}</Attribute>'
    domain = read(tmp_path, more=more)
    heights = {
        name: 3 * simplices(domain, entities=domain.cells(name))[..., 1].mean()
        for name in set(domain.parts) - {"boundary", "left"}
    }
    assert heights == pytest.approx({"upper": 2, "metal_1": 1, "zone_1": 2, "2": 2, "3": 1})
    assert facets(domain, "left")[..., 0] == pytest.approx(0) and "metal_1, zone_1" in caplog.text
