"""Tables of material data in UFL."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import unknowns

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


def test_a_fit_whose_minimum_lies_at_a_node_converges():
    """The readings are k(y) = |y - 1| and y / 10, and ask for -1 and 0.2."""
    domain = ocp.mesh.rectangle(MPI.COMM_WORLD, 1)
    (y, v, _), u = unknowns(domain), ocp.ParameterControl(domain, cost=0)
    u.function.x.array[:] = 0.3
    J = [
        ocp.PointMisfit(e, [[0.5, 0.5]], [d])
        for e, d in ((ocp.table(y, [0, 1, 2], [1, 0, 1]), -1), (y / 10, 0.2))
    ]
    assert ocp.solve(ocp.Problem((y - u.function) * v * ufl.dx, J, y, u)).control == pytest.approx(
        1, abs=1e-4
    )
