"""The directions that CG keeps, within a budget of memory."""

import tracemalloc

from mpi4py import MPI

import numpy as np

from ocp_dolfinx._controls.nodal import NodalControlSet
from ocp_dolfinx._optimize.krylov import NewtonSystem, conjugate_gradients


def test_a_budget_lowers_the_peak_and_keeps_the_solution():
    ones, peaks = np.ones(200_000), []
    control = NodalControlSet(MPI.COMM_SELF, ones, (-np.inf, np.inf), 0.0, 2, ones.copy)
    curvatures = np.linspace(0, 3, len(ones))
    for memory in (np.inf, 1.0):
        system = NewtonSystem(1.0, curvatures.__mul__, np.asarray, control, memory=memory)
        tracemalloc.start()
        step = conjugate_gradients(system, ones, 1e-7, 1e-7, 30).step
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        np.testing.assert_allclose(step, 1 / (1 + curvatures), rtol=1e-5)
    assert peaks[1] < peaks[0] / 2
