"""The grid of a legacy .vtk file.

meshio misreads the integers of binary files since version 5.1, and fails on several kinds of array.
"""

import re
from urllib.parse import unquote

import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx.mesh._formats.msh import leading_rows
from ocp_dolfinx.mesh._formats.text import decoded, plain_text
from ocp_dolfinx.mesh._formats.vtk_grid import PIXEL, VOXEL, VtkCells, VtkGrid, cell_blocks

_TYPES = {"float": "f4", "double": "f8", "vtkidtype": "i4", "signed_char": "i1"} | {
    prefix + name: f"{kind}{size}"
    for name, size in {"char": 1, "short": 2, "int": 4, "long": 8}.items()
    for prefix, kind in (("", "i"), ("unsigned_", "u"))
}
# The kinds of array whose line has a name and a type, and their components.
_COMPONENTS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6}
_COMPONENTS |= dict.fromkeys(("GLOBAL_IDS", "PEDIGREE_IDS", "EDGE_FLAGS"), 1)
_AXES = ("X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES")
_LINE = re.compile(rb"\s*([^\n]*)\n?")
# It ends at an empty line, but the name of a component may be empty too.
_METADATA = rb"\s*METADATA\s*?\n(?:COMPONENT_NAMES\s*?\n(?:.*\n){%d})?(?:.*\S.*\n)*"
_WAY_ROUND = "Save the mesh as an unstructured grid, best in a .vtu file."


class _Stream:
    """Lines of keywords, each followed by its numbers as text or big-endian binary."""

    def __init__(self, data: bytes) -> None:
        header = re.match(rb"(?i)\s*# vtk DataFile Version\s*([\d.]+).*\n.*\n\s*(ASCII|BINARY)", data)
        if header is None:
            raise ValueError("its header is missing")
        self.version, self.is_binary = float(header[1]), header[2].upper() == b"BINARY"
        self._data, self._at = data, header.end()

    def line(self) -> list[str]:
        """The words of the next line; none at the end."""
        found = _LINE.match(self._data, self._at)
        assert found
        self._at = found.end()
        return decoded(found[1]).split()

    def array(self, rows: int, components: int, kind: str) -> np.ndarray:
        values = self.numbers(rows * components, kind).reshape(-1, components)
        if metadata := re.compile(_METADATA % components).match(self._data, self._at):
            self._at = metadata.end()
        return values

    def numbers(self, count: int, kind: str) -> np.ndarray:
        kind = kind.lower()
        if kind == "string":
            return self._skip_strings(count)
        dtype = _TYPES.get(kind) or kind.removeprefix("vtktype")
        if dtype == kind:
            raise InputError(f"Arrays of the type {kind} are not supported. {_WAY_ROUND}")
        if self.is_binary:
            values = np.frombuffer(self._data, np.dtype(dtype).newbyteorder(">"), count, self._at)
            self._at += values.nbytes
            return values.astype(dtype)
        words = self._data[self._at :].split(None, count)
        self._at = len(self._data) - (len(words.pop()) if len(words) > count else 0)
        return np.array(words, float if np.dtype(dtype).kind == "f" else dtype).reshape(count)

    def _skip_strings(self, count: int) -> np.ndarray:
        for _ in range(count):
            if self.is_binary:  # The first two bits say how many bytes the length takes.
                width = (8, 4, 2, 1)[self._data[self._at] >> 6]
                length = int.from_bytes(self._data[self._at : self._at + width]) % (1 << 8 * width - 2)
                self._at += width + length
            else:
                self._at = self._data.index(b"\n", self._at) + 1
        return np.zeros(0)


def legacy_grid(content: bytes) -> VtkGrid:
    stream = _Stream(plain_text(content))
    geometry: dict[str, np.ndarray] = {}
    data: dict[str, dict[str, np.ndarray]] = {"POINT_DATA": {}, "CELL_DATA": {}, "": {}}
    section, rows = "", 0
    while words := stream.line():
        keyword, *rest = words[0].upper(), *words[1:]
        if keyword in data:
            section, rows = keyword, int(rest[0])
        elif section or keyword == "FIELD":
            arrays = _arrays(stream, keyword, rest, rows)
            data[section] |= {unquote(name): values for name, values in arrays.items() if values.size}
        else:
            geometry |= _geometry(stream, keyword, rest)
    points, blocks = _structured(geometry) if "DIMENSIONS" in geometry else _unstructured(geometry)
    return VtkGrid(points, blocks, data["POINT_DATA"], data["CELL_DATA"], stream.version)


def _geometry(stream: _Stream, keyword: str, words: list[str]) -> dict[str, np.ndarray]:
    if keyword == "DATASET":
        if words[0].upper() == "POLYDATA":
            raise InputError(f"POLYDATA is not supported. {_WAY_ROUND}")
        return {}
    if keyword in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO"):
        return {keyword.replace("ASPECT_RATIO", "SPACING"): np.array(words, float)}
    if keyword == "POINTS" or keyword in _AXES:
        return {keyword: stream.array(int(words[0]), 3 if keyword == "POINTS" else 1, words[1]).ravel()}
    if keyword == "CELL_TYPES":
        return {keyword: stream.numbers(int(words[0]), "int")}
    if keyword != "CELLS":
        raise InputError(f"The keyword {keyword[:30]} is not supported, or the file is truncated or damaged.")
    if stream.version >= 5:
        offsets, nodes = (stream.array(int(count), 1, stream.line()[1]).ravel() for count in words)
        return {"starts": offsets, "nodes": nodes}
    return _counted_cells(stream.numbers(int(words[1]), "int"))


def _counted_cells(values: np.ndarray) -> dict[str, np.ndarray]:
    """Before version 5, the nodes of each cell follow their number."""
    runs, at = [np.zeros((0, 1), int)], 0
    while at < len(values):
        runs.append(leading_rows(values, at, int(values[at]) + 1, [0], len(values)))
        at += runs[-1].size
    counts = np.concatenate([run[:, 0] for run in runs])
    return {
        "starts": np.append(0, np.cumsum(counts)),
        "nodes": np.concatenate([run[:, 1:].ravel() for run in runs]),
    }


def _arrays(stream: _Stream, keyword: str, words: list[str], rows: int) -> dict[str, np.ndarray]:
    """The arrays below one keyword, with a row for each point or cell."""
    name = words[0]
    if keyword == "FIELD":
        arrays = {}
        for name, *layout in (stream.line() for _ in range(int(words[1]))):
            if layout:  # NULL_ARRAY has none.
                components, count = int(layout[0]), int(layout[1])
                arrays[name] = stream.array(count, components, layout[2])
        return arrays
    if keyword == "SCALARS":
        components, kind = int((words[2:] or ["1"])[0]), words[1]
        stream.line()  # It names a table of colours.
    elif keyword in _COMPONENTS:
        components, kind = _COMPONENTS[keyword], words[1]
    elif keyword == "TEXTURE_COORDINATES":
        components, kind = int(words[1]), words[2]
    elif keyword in ("COLOR_SCALARS", "LOOKUP_TABLE"):  # Bytes, which a text gives as shares of 255.
        shape = (rows, int(words[1])) if keyword == "COLOR_SCALARS" else (int(words[1]), 4)
        colours = (
            stream.array(*shape, "unsigned_char") if stream.is_binary else 255 * stream.array(*shape, "float")
        )
        return {name: np.rint(colours).astype(np.uint8)} if keyword == "COLOR_SCALARS" else {}
    else:
        raise InputError(f"The keyword {keyword[:30]} is not supported, or the file is truncated or damaged.")
    values = stream.array(rows, components, kind)
    return {} if keyword.endswith("_IDS") else {name: values}


def _unstructured(geometry: dict[str, np.ndarray]) -> tuple[np.ndarray, list[VtkCells]]:
    starts, types = geometry["starts"].astype(np.int64), geometry["CELL_TYPES"]
    return geometry["POINTS"].reshape(-1, 3), cell_blocks(geometry["nodes"].astype(np.int64), starts, types)


def _structured(geometry: dict[str, np.ndarray]) -> tuple[np.ndarray, list[VtkCells]]:
    """The points and cells of a grid in which x runs fastest."""
    counts = geometry["DIMENSIONS"].astype(int)
    if "POINTS" in geometry:
        points = geometry["POINTS"].reshape(-1, 3)
    else:
        origin, spacing = geometry.get("ORIGIN", np.zeros(3)), geometry.get("SPACING", np.ones(3))
        axes = [
            geometry.get(name, origin[k] + spacing[k] * np.arange(counts[k])) for k, name in enumerate(_AXES)
        ]
        points = np.column_stack([axis.ravel() for axis in np.meshgrid(*axes[::-1], indexing="ij")[::-1]])
    numbers = np.arange(counts.prod()).reshape(counts[::-1]).squeeze()
    if numbers.ndim < 2:
        return points, []
    nodes = np.lib.stride_tricks.sliding_window_view(numbers, (2,) * numbers.ndim).reshape(
        -1, 2**numbers.ndim
    )
    return points, [VtkCells.of(PIXEL if numbers.ndim == 2 else VOXEL, nodes)]
