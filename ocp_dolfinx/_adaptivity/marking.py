"""Dörfler marking without a sort."""

from mpi4py import MPI

import numpy as np

_BINS_PER_OCTAVE = 16
_OCTAVES = 64
_BIN_SHIFT = 0.381966  # 2 minus the golden ratio. It keeps simple fractions away from the edges of the bins.
_SUM_SLACK = 1e-9  # The marked shares may fall short of the fraction by this round-off.


def mark(comm: MPI.Comm, indicators: np.ndarray, fraction: float) -> np.ndarray:
    """The local cells with the largest indicators, which together hold `fraction` of the sum.

    Cells are taken by whole bins of a histogram. So the choice does not depend on the partition, and
    cells that differ by round-off only, as mirror images do, are taken together.
    """
    total = comm.allreduce(float(indicators.sum()))
    if total == 0:
        return np.zeros(0, dtype=np.int32)
    shares = np.maximum(indicators / total, 2.0**-_OCTAVES)
    bins = (-_BINS_PER_OCTAVE * np.log2(shares) + _BIN_SHIFT).astype(int)
    sums = np.bincount(bins, shares, _OCTAVES * _BINS_PER_OCTAVE + 1).astype(float)
    comm.Allreduce(MPI.IN_PLACE, sums)
    last = np.searchsorted(np.cumsum(sums), fraction - _SUM_SLACK)
    return np.flatnonzero(bins <= last).astype(np.int32)
