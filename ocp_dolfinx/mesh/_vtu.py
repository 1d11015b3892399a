"""Rewriting a .vtu file so that meshio 5.3 reads it."""

import struct
from base64 import b64encode
from xml.etree import ElementTree


def for_meshio(content: bytes) -> tuple[bytes, float]:
    """The same grid, and the version of the file's format.

    meshio refuses the versions after 1.0, which DOLFINx and ParaView write. They differ only in the order of
    the nodes of Lagrange hexahedra.
    """
    root = _with_inline_arrays(content)
    version = float(root.get("version", 1))
    root.set("version", "1.0")
    return ElementTree.tostring(root), version


def _with_inline_arrays(content: bytes) -> ElementTree.Element:
    """The XML, with raw appended arrays moved into their tags: meshio can mix up their offsets."""
    head, _, rest = content.partition(b"<AppendedData")
    attributes, _, rest = rest.partition(b">")
    if b"raw" not in attributes:
        return ElementTree.fromstring(content)
    root, raw = ElementTree.fromstring(head + b"</VTKFile>"), memoryview(rest)[rest.index(b"_") + 1 :]
    order = ">" if root.get("byte_order") == "BigEndian" else "<"
    count = struct.Struct(order + ("Q" if root.get("header_type") == "UInt64" else "I"))
    for array in root.iterfind(".//DataArray[@format='appended']"):
        start = int(array.attrib["offset"])
        sizes = count.unpack_from(raw, start)
        middle = start + count.size
        if root.get("compressor"):  # The number of blocks and two plain sizes precede the compressed sizes.
            first, middle = start + 3 * count.size, start + (3 + sizes[0]) * count.size
            sizes = tuple(size for (size,) in count.iter_unpack(raw[first:middle]))
        array.text = (b64encode(raw[start:middle]) + b64encode(raw[middle : middle + sum(sizes)])).decode()
        array.set("format", "binary")
    return root
