"""Recognising a file by its size and a Karp-Rabin fingerprint.

Unlike a hash, that is a sum over the file's pieces. So the ranks find it as they write, and none must read
what the others wrote, which a network file system may not show yet.
"""

from pathlib import Path
from typing import NamedTuple

_PRIME = 2**61 - 2373  # A safe prime, so that the powers of 256 do not repeat.
_COVERED_BYTES = 1 << 22  # What lies further on counts in the size alone.


class Stamp(NamedTuple):
    """The size, and the first bytes as a little-endian number modulo a prime."""

    size: int = 0
    fingerprint: int = 0

    def joined(self, other: "Stamp") -> "Stamp":
        """The stamp of a file with the pieces of both, which do not overlap."""
        return Stamp(max(self.size, other.size), (self.fingerprint + other.fingerprint) % _PRIME)


def stamp_of_piece(position: int, content: bytes | memoryview) -> Stamp:
    number = int.from_bytes(content[: max(_COVERED_BYTES - position, 0)], "little")
    return Stamp(
        position + len(content) if content else 0, number % _PRIME * pow(256, position, _PRIME) % _PRIME
    )


def stamp_of_file(path: Path) -> Stamp:
    with path.open("rb") as file:
        return stamp_of_piece(0, file.read(_COVERED_BYTES))._replace(size=path.stat().st_size)
