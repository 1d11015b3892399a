"""Four matrices side by side, against their dense forms."""

import numpy as np
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from ocp_dolfinx._linalg.interleaving import Interleaving


def random_parts(rng, height):
    parts = [scipy.sparse.csr_array(1.0 * (rng.random((height, 9)) < share)) for share in rng.random(4) ** 2]
    for part in parts:
        part.data[:] = rng.integers(-2, 3, part.nnz)  # Some stored entries are zero.
    return parts


@given(st.integers(0, 10**6), st.integers(0, 9))
def test_the_entries_are_those_of_the_parts_also_after_their_values_or_patterns_change(seed, height):
    rng, upper = np.random.default_rng(seed), Interleaving(np.less_equal)
    first = random_parts(rng, height)
    for parts in (first, [3 * part for part in first], random_parts(rng, height)):
        for part, entries in zip(parts, upper.entries(parts).T, strict=True):
            found = scipy.sparse.csr_array((entries, upper.columns, upper.starts), shape=part.shape)
            assert np.array_equal(found.toarray(), np.triu(part.toarray()))
