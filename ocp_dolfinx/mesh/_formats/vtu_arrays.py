"""The arrays of a VTK XML file: as text, inline or appended, raw or in base64, plain or compressed."""

import lzma
import re
import zlib
from base64 import b64decode
from collections.abc import Callable
from xml.etree import ElementTree

import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx.mesh._formats.reading import optional_library

_NUMBERS = re.compile(r"U?Int(8|16|32|64)|Float(32|64)")
# Each takes a block and its size when it is unpacked.
_DECOMPRESSORS: dict[str, Callable[[bytes, int], bytes]] = {
    "vtkZLibDataCompressor": lambda block, size: zlib.decompress(block),
    "vtkLZMADataCompressor": lambda block, size: lzma.decompress(block),
    "vtkLZ4DataCompressor": lambda block, size: optional_library("lz4.block", "LZ4 compression").decompress(
        block, size
    ),
}


class XmlArrays:
    """The XML of a file as `root`, and the values of its `DataArray` elements."""

    def __init__(self, content: bytes) -> None:
        head, is_appended, rest = content.partition(b"<AppendedData")  # Raw data is no valid XML.
        self.root = ElementTree.fromstring(head + b"</VTKFile>" if is_appended else head)
        attributes, _, rest = rest.partition(b">")
        self._is_raw = b"raw" in attributes
        self._appended = rest[rest.find(b"_") + 1 : rest.rindex(b"</AppendedData")] if is_appended else b""
        self._is_big_endian = self.root.get("byte_order") == "BigEndian"
        self._count = self._dtype(self.root.get("header_type", "UInt32"))
        offsets = {int(array.attrib["offset"]) for array in self.root.iterfind(".//*[@format='appended']")}
        starts = sorted(offsets)
        self._ends = dict(zip(starts, [*starts[1:], len(self._appended)], strict=False))

    @staticmethod
    def holds_numbers(array: ElementTree.Element) -> bool:
        """Whether the array has numbers, and not strings or bits."""
        return bool(_NUMBERS.fullmatch(array.get("type", "")))

    def values(self, array: ElementTree.Element) -> np.ndarray:
        """All numbers of the array, in one row."""
        dtype, encoding = self._dtype(array.attrib["type"]), array.get("format", "ascii")
        native = dtype.newbyteorder("=")
        text = "".join([array.text or "", *(child.tail or "" for child in array)])
        if encoding == "ascii":
            return np.array(text.split(), native)
        if encoding == "binary":
            stored = _from_base64(text.encode())
        else:
            start = int(array.attrib["offset"])
            stored = self._appended[start : self._ends[start]]
            stored = stored if self._is_raw else _from_base64(stored)
        return np.frombuffer(self._unpacked(stored), dtype).astype(native)

    def _dtype(self, name: str) -> np.dtype:
        return np.dtype(name.lower()).newbyteorder(">" if self._is_big_endian else "<")

    def _unpacked(self, stored: bytes) -> bytes:
        """A header of counts comes first: the size, or those of the compressed blocks."""
        width, compressor = self._count.itemsize, self.root.get("compressor")
        if not compressor:
            (size,) = np.frombuffer(stored, self._count, 1).tolist()
            return np.frombuffer(stored, np.uint8, size, width).tobytes()
        if compressor not in _DECOMPRESSORS:
            raise InputError(f"The compressor {compressor} is not supported. Save the file with ZLib.")
        blocks, block_size, _ = np.frombuffer(stored, self._count, 3).tolist()
        sizes = np.frombuffer(stored, self._count, blocks, 3 * width).tolist()
        bounds = np.cumsum([(3 + blocks) * width, *sizes])
        return b"".join(
            _DECOMPRESSORS[compressor](stored[start:end], block_size)
            for start, end in zip(bounds[:-1], bounds[1:], strict=True)
        )


def _from_base64(text: bytes) -> bytes:
    """Header and data may be encoded apart. Versions of Python differ on padding amid a text."""
    pieces = re.findall(rb"[^=]+=*", b"".join(text.split()))
    return b"".join(b64decode(piece, validate=True) for piece in pieces)
