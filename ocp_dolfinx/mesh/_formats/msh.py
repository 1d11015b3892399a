"""gmsh's .msh formats 2.2 and 4.1, as text or binary.

gmsh's own reader is not used: it runs a file that is no mesh as a script, merges the groups of a
2.2 file whose elements share an elementary tag, and needs graphics libraries that clusters lack.
"""

import re
import warnings
from collections.abc import Iterator

import numpy as np
from dolfinx import mesh
from dolfinx.io.utils import cell_perm_gmsh

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx.mesh._coarse import DIMENSIONS, Block
from ocp_dolfinx.mesh._formats.elements import empty_part
from ocp_dolfinx.mesh._formats.text import decoded, plain_text

# gmsh's element type -> cell, degree, nodes
_TYPES = {
    15: ("point", 1, 1),
    1: ("interval", 1, 2),
    8: ("interval", 2, 3),
    26: ("interval", 3, 4),
    2: ("triangle", 1, 3),
    9: ("triangle", 2, 6),
    21: ("triangle", 3, 10),
    3: ("quadrilateral", 1, 4),
    10: ("quadrilateral", 2, 9),
    4: ("tetrahedron", 1, 4),
    11: ("tetrahedron", 2, 10),
    29: ("tetrahedron", 3, 20),
    5: ("hexahedron", 1, 8),
    12: ("hexahedron", 2, 27),
    6: ("prism", 1, 6),
    7: ("pyramid", 1, 5),
}
_FORTRAN_EXPONENTS = bytes.maketrans(b"dD", b"ee")
_ROWS_AT_ONCE = 4096  # Bounds the work that is lost where a run of like rows is short.
type Elements = Iterator[tuple[int, np.ndarray, list[int]]]  # type, node numbers, physical groups


class _Numbers:
    """The numbers of one section, read in turn."""

    def __init__(self, data: bytes, binary: bool) -> None:
        self.data, self.binary, self.at = data, binary, 0
        if not binary:
            with warnings.catch_warnings(action="error"):
                self.values = np.fromstring(data.translate(_FORTRAN_EXPONENTS), sep=" ")

    def take(self, kind: str, count: int = 1) -> np.ndarray:
        """The next `count` numbers. `kind` is their NumPy type in a binary file."""
        if count < 0:
            raise ValueError("a negative count")
        if self.binary:
            values = np.frombuffer(self.data, kind, count, self.at)
            self.at += values.nbytes
        else:
            values = self.values[self.at : self.at + count].reshape(count)
            self.at += count
        return values.astype(float if kind == "<f8" else np.int64)

    def counted(self, kind: str) -> np.ndarray:
        """The next list of numbers, which begins with its length."""
        return self.take(kind, self.take("<u8")[0])


@np.errstate(invalid="raise", over="raise")
def parse_msh(data: bytes, numbers: bool = True) -> tuple[np.ndarray, list[Block]]:
    """Coordinates and elements. A group is a part under its name and, with `numbers`, its number."""
    data = plain_text(data)
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+([01])\s+(\d+)[ \t\r]*\n(.{4})", data, re.DOTALL)
    if not header:
        raise InputError("This is no gmsh mesh, or a truncated one: the $MeshFormat header is missing.")
    version, binary = header[1].decode("latin-1"), header[2] == b"1"
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise InputError(f"The format is MSH {version}. Save the mesh as version 2.2 or 4.1.")
    if binary and (header[3], header[4]) != (b"8", b"\1\0\0\0"):
        raise InputError("This binary mesh is not little-endian with 8-byte numbers. Save it as text.")
    if b"$PartitionedEntities" in data:
        raise InputError("The mesh is partitioned. Save it without partitions: it is split when it is read.")
    try:
        parametric = version != "4.1" and b"$ParametricNodes" in data
        nodes = _section(data, "ParametricNodes" if parametric else "Nodes")
        elements = _section(data, "Elements")
        if version == "4.1":
            tags, x = _nodes_4(_Numbers(nodes, binary))
            groups = _entities(_Numbers(_section(data, "Entities"), binary)) if b"$Entities" in data else {}
            found = _elements_4(_Numbers(elements, binary), groups)
        else:
            tags, x = (_parametric_nodes_2 if parametric else _nodes_2)(nodes, binary)
            found = _elements_2(elements, binary)
        names, order = _names(data), np.argsort(tags)
        blocks = [empty_part(name) for name in names.values() if name]
        known = np.append(tags[order], -1)
        for kind, rows, physical in found:
            cell, degree, width = _element(kind)
            position = np.searchsorted(known[:-1], rows)
            if (missing := rows[known[position] != rows]).size:
                raise InputError(f"An element refers to node {missing[0]}, which does not exist.")
            if DIMENSIONS[cell] > 1:
                position = position[:, cell_perm_gmsh(mesh.CellType[cell], width)]
            parts = [names.get((DIMENSIONS[cell], tag)) for tag in physical]
            if numbers:
                parts += [str(tag) for tag in physical]
            blocks.append(Block(cell, order[position], tuple(filter(None, parts)), degree))
    except InputError:
        raise
    except (ValueError, IndexError, ArithmeticError, DeprecationWarning) as error:
        raise InputError("The file is truncated or damaged: its numbers do not fit its counts.") from error
    return x, blocks


def leading_rows(values: np.ndarray, start: int, width: int, fixed: list[int], most: int) -> np.ndarray:
    """The rows of `width` values from `start` on, for as long as the columns `fixed` do not change."""
    rows = values[start : start + width * min(most, _ROWS_AT_ONCE, (len(values) - start) // width)].reshape(
        -1, width
    )
    same = (rows[:, fixed] == rows[0, fixed]).all(axis=1)
    return rows if same.all() else rows[: same.argmin()]


def _section(data: bytes, name: str) -> bytes:
    start = re.search(rb"\$%b[ \t\r]*\n" % name.encode(), data)
    end = data.find(b"$End" + name.encode(), start.end()) if start else -1
    if not start or end < 0:
        raise InputError(f"The file is truncated: its ${name} section is missing or does not end.")
    return data[start.end() : end]


def _element(kind: int) -> tuple[str, int, int]:
    if kind not in _TYPES:
        raise InputError(
            f"gmsh's element type {kind} is not supported. Use complete elements of order 1 or 2."
        )
    return _TYPES[kind]


def _names(data: bytes) -> dict[tuple[int, int], str]:
    """The name of each physical group, by its dimension and tag."""
    text = decoded(_section(data, "PhysicalNames") if b"$PhysicalNames" in data else b"")
    return {(int(dim), int(tag)): name for dim, tag, name in re.findall(r'(\d)\s+(\d+)\s+"(.*)"', text)}


def _entities(numbers: _Numbers) -> dict[tuple[int, int], list[int]]:
    """The physical groups of each geometric entity, by its dimension and tag (format 4.1)."""
    groups = {}
    for dim, count in enumerate(numbers.take("<u8", 4)):
        for _ in range(count):
            (tag,) = numbers.take("<i4")
            numbers.take("<f8", 6 if dim else 3)
            groups[dim, tag] = np.abs(numbers.counted("<i4")).tolist()
            if dim:
                numbers.counted("<i4")
    return groups


def _nodes_4(numbers: _Numbers) -> tuple[np.ndarray, np.ndarray]:
    """The tags and coordinates of the nodes in format 4.1."""
    tags, x = [np.zeros(0, np.int64)], [np.zeros((0, 3))]
    for _ in range(numbers.take("<u8", 4)[0]):
        dim, _, parametric = numbers.take("<i4", 3)
        tags.append(numbers.counted("<u8"))
        width = 3 + dim * parametric
        x.append(numbers.take("<f8", len(tags[-1]) * width).reshape(-1, width)[:, :3])
    return np.concatenate(tags), np.concatenate(x)


def _elements_4(numbers: _Numbers, groups: dict[tuple[int, int], list[int]]) -> Elements:
    for _ in range(numbers.take("<u8", 4)[0]):
        dim, entity, kind = numbers.take("<i4", 3)
        width = 1 + _element(kind)[2]
        rows = numbers.take("<u8", numbers.take("<u8")[0] * width).reshape(-1, width)
        yield kind, rows[:, 1:], groups.get((dim, entity), [])


def _nodes_2(section: bytes, binary: bool) -> tuple[np.ndarray, np.ndarray]:
    """The tags and coordinates of the nodes in format 2.2."""
    count, data = section.lstrip().split(b"\n", 1)
    if binary:
        table = np.frombuffer(data, [("tag", "<i4"), ("x", "<f8", 3)], int(count))
        return table["tag"].astype(np.int64), table["x"]
    rows = _Numbers(data, False).values.reshape(int(count), 4)
    return rows[:, 0].astype(np.int64), rows[:, 1:]


def _parametric_nodes_2(section: bytes, binary: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each row: number, coordinates, dimension and tag of an entity, and on curves and surfaces u and v."""
    count, data = section.lstrip().split(b"\n", 1)
    values = np.frombuffer(data, np.uint8) if binary else _Numbers(data, False).values
    tags, x, left, at = [np.zeros(0, np.int64)], [np.zeros((0, 3))], int(count), 0
    while left > 0:
        column = 28 if binary else 4  # of the dimension, in bytes or in numbers
        parameters = int(values[at + column]) % 3
        rows = leading_rows(values, at, 36 + 8 * parameters if binary else 6 + parameters, [column], left)
        tags.append(rows[:, :4].copy().view("<i4")[:, 0] if binary else rows[:, 0].astype(np.int64))
        x.append(rows[:, 4:28].copy().view("<f8") if binary else rows[:, 1:4])
        at, left = at + rows.size, left - len(rows)
    return np.concatenate(tags), np.concatenate(x)


def _elements_2(section: bytes, binary: bool) -> Elements:
    count, data = section.lstrip().split(b"\n", 1)
    values = (
        np.frombuffer(data, "<i4", len(data) // 4) if binary else _Numbers(data, False).values.astype(int)
    )
    left, at = int(count), 0
    while left > 0:
        # Text: number, type, tag count, tags, nodes. Binary: type, rows, tag count; then number, tags, nodes.
        kind, rows_in_block, tags = values[at : at + 3] if binary else (values[at + 1], 1, values[at + 2])
        nodes = _element(kind)[2]
        if rows_in_block < 1 or tags < 0:
            raise ValueError("a negative count")
        if rows_in_block == 1:
            rows = leading_rows(values, at, 3 + binary + tags + nodes, [0, 1, 2] if binary else [1, 2], left)
        else:
            at += 3
            rows = values[at : at + int(rows_in_block) * (1 + tags + nodes)].reshape(rows_in_block, -1)
        at, left = at + rows.size, left - len(rows)
        physical = np.abs(rows[:, -nodes - tags]) if tags else np.zeros(len(rows), int)
        for tag in np.unique(physical).tolist():
            yield kind, rows[physical == tag, -nodes:], [tag] if tag else []
