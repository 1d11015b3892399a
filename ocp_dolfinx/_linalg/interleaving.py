"""Four matrices side by side in one of 2 x 2 blocks. Its pattern is found once, for many sets of values."""

import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

_ROWS_AT_ONCE, _BLOCKS_AT_ONCE = 10_000, 30_000  # So that temporaries stay small, and in the cache.


class Interleaving:
    """Of a rank's rows, in SciPy's CSR form. It has the blocks whose own row and global column it `keeps`.

    Attributes:
        starts: Where each row's blocks begin, for the last parts that were given.
        columns: Those of the blocks.
    """

    def __init__(self, keeps: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> None:
        self._keeps, self._checksums = keeps, list[int]()
        self.starts = self.columns = self._sources = np.zeros(0, dtype=PETSc.IntType)

    def entries(self, parts: Sequence[Any]) -> np.ndarray:
        """A row for each block, with a column for each part."""
        checksums = [zlib.crc32(numbers) for part in parts for numbers in (part.indptr, part.indices)]
        if checksums != self._checksums:
            self._find_pattern(parts)
            self._checksums = checksums
        entries = np.zeros((len(self.columns), len(parts)))
        for first in range(0, len(entries), _BLOCKS_AT_ONCE):
            some = slice(first, first + _BLOCKS_AT_ONCE)
            for index, (part, sources) in enumerate(zip(parts, self._sources[:, some], strict=True)):
                if part.nnz:
                    entries[some, index] = part.data.take(sources) * (sources >= 0)
        return entries

    def _find_pattern(self, parts: Sequence[Any]) -> None:
        height = parts[0].shape[0]
        pieces = [
            self._pattern_of(parts, first, min(first + _ROWS_AT_ONCE, height))
            for first in range(0, max(height, 1), _ROWS_AT_ONCE)
        ]
        counts, self.columns, self._sources = map(np.hstack, zip(*pieces, strict=True))
        self.starts = np.append(0, np.cumsum(counts)).astype(PETSc.IntType)

    def _pattern_of(self, parts: Sequence[Any], first: int, last: int) -> tuple[np.ndarray, ...]:
        """For these rows the numbers of blocks, their columns, and their places in each part's data or -1."""
        numbered = [part[first:last] for part in parts]
        for part, rows in zip(parts, numbered, strict=True):
            rows.data = 1 + np.arange(part.indptr[first], part.indptr[last])
        union: Any = sum(numbered)
        # SciPy's sums drop zeros, and these ones keep the places of the entries that a part lacks.
        union.data[:] = 1
        sources = np.array([(union + rows).data - 2 for rows in numbered], dtype=PETSc.IntType)
        own_rows = np.arange(first, last).repeat(np.diff(union.indptr))
        is_kept = self._keeps(own_rows, union.indices)
        counts = np.bincount(own_rows[is_kept] - first, minlength=last - first)
        return counts, union.indices[is_kept].astype(PETSc.IntType), sources[:, is_kept]
