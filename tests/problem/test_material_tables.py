"""Tables of material data in UFL."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ocp_dolfinx as ocp


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.dictionaries(st.integers(-50, 50), st.floats(-1e3, 1e3), min_size=2, max_size=9), st.floats(-60, 60)
)
def test_a_table_interpolates_like_numpy(entries, x):
    nodes, values = zip(*sorted(entries.items()), strict=True)
    assert ocp.table(x, nodes, values)(()) == pytest.approx(np.interp(x, nodes, values), abs=1e-9)


@pytest.mark.parametrize(
    ("nodes", "values", "cause"),
    [
        ([0, 2, 1], [1, 2, 3], "2 is followed by 1"),
        ([0], [1], "two or more"),
        ([0, 1], [1, 2, 3], "needs as many values"),
        ([0, 1], [1, np.nan], "finite"),
    ],
)
def test_faulty_tables_are_refused(nodes, values, cause):
    with pytest.raises(ocp.InputError, match=cause):
        ocp.table(0.5, nodes, values)
