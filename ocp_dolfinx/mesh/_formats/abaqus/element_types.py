"""The shapes of Abaqus's elements, and the names of their faces."""

import re
from dataclasses import dataclass

from ocp_dolfinx._runtime.exceptions import InputError

# Families of elements: for stress, heat transfer, convection, acoustics, electromagnetics and so on.
_SOLID = "(?:(?:D|DC|A|E|EM)?C3D|Q3D)"
_PLANE = "(?:CPS|CPEG?|CG?AX|DCC?2D|DCC?AX|AC2D|ACAX|EMC2D)"
_SHELL = "(?:D?S|M3D|R3D|SFM3D)"
# Springs, masses, connectors and the like, which take up no room.
_DISCRETE = re.compile(
    r"MASS|ROTARYI|HEATCAP|(SPRING|DASHPOT)[12A]|(CONN|RB)[23]D2|D?GAP\w*|DCOUP[23]D|JOINT\w*|ITS\w*"
)
# The vertices of each face, in the order of their numbers.
FACES = {
    "interval": [],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetrahedron": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "hexahedron": [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
}
# Numbers beyond those of faces: the two sides of a shell or a beam, which are the element itself.
POSITIVE, NEGATIVE = 6, 7


@dataclass(frozen=True)
class ElementType:
    """A continuum element has faces. A structural one, such as a shell, has two sides and perhaps edges."""

    cell: str
    nodes: int
    is_structural: bool = False

    @property
    def face_names(self) -> dict[str, int]:
        """Each face's number by its names. To CalculiX a shell's sides are S1 and S2, its edges S3, ..."""
        faces = range(len(FACES[self.cell]))
        if not self.is_structural:
            sides = {"SP": POSITIVE, "SN": NEGATIVE} if self.cell in ("triangle", "quadrilateral") else {}
            return {f"S{k + 1}": k for k in faces} | sides
        sides = {"SPOS": POSITIVE, "SNEG": NEGATIVE, "S2": POSITIVE, "S1": NEGATIVE}
        return sides | {name: k for k in faces for name in (f"E{k + 1}", f"S{k + 3}")}


_TYPES = {
    rf"{_SOLID}4[A-Z]*": ElementType("tetrahedron", 4),
    rf"{_SOLID}10[A-Z]*": ElementType("tetrahedron", 10),
    rf"(?:{_SOLID}|SC|CSS)8[A-Z]*": ElementType("hexahedron", 8),
    rf"{_PLANE}3[A-Z]*": ElementType("triangle", 3),
    rf"{_PLANE}6[A-Z]*": ElementType("triangle", 6),
    rf"{_PLANE}4[A-Z]*": ElementType("quadrilateral", 4),
    rf"{_SHELL}3[A-Z]*|STRI3": ElementType("triangle", 3, True),
    rf"{_SHELL}6[A-Z]*|STRI65": ElementType("triangle", 6, True),
    rf"{_SHELL}4[A-Z]*5?": ElementType("quadrilateral", 4, True),
    rf"{_SHELL}9[A-Z]*5?": ElementType("quadrilateral", 9, True),
    r"(?:T[23]D|DCC?1D|R2D|RAX)2[A-Z]*|(?:B[23][13]|PIPE[23]1|D?SAX1)[A-Z]*": ElementType(
        "interval", 2, True
    ),
    r"(?:T[23]D|DC1D)3[A-Z]*|(?:B[23]2|PIPE[23]2|D?SAX2)[A-Z]*": ElementType("interval", 3, True),
}


def element_type(name: str) -> ElementType | None:
    """The type of this name in capitals; None for one that takes up no room."""
    for family, found in _TYPES.items():
        if re.fullmatch(family, name):
            return found
    if _DISCRETE.fullmatch(name):
        return None
    raise InputError(
        f"The element type '{name}' is not supported. Mesh with triangles or tetrahedra of order 1 or 2, or "
        "with quadrilaterals or hexahedra of order 1."
    )
