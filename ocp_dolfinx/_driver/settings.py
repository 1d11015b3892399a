"""What a solve is asked for, and what every result reports."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from ocp_dolfinx._driver.overview import figures_of_grid
from ocp_dolfinx._driver.ranges import range_entries
from ocp_dolfinx._driver.result import Fit, Result, Step
from ocp_dolfinx._fem.assembler import Assembler
from ocp_dolfinx._interfaces import Point
from ocp_dolfinx._linalg.linear import LinearSolver
from ocp_dolfinx._problem.terms import PointMisfit
from ocp_dolfinx._ufl.blocks import as_one, own_values

type Callback = Callable[[Step, Callable[[], Result]], None]

ACCURACY_PER_TOLERANCE = 0.03  # The first accuracy of the solves without a control, over the tolerance.


@dataclass(frozen=True)
class Settings:
    """What a solve on one mesh is asked for. Unless it `is_final`, it is not verified or postprocessed."""

    tolerance: float
    state_tolerance: float | None = None
    max_iterations: int = 200
    callback: Callback | None = None
    seconds: Callable[[], dict[str, float]] = dict
    is_final: bool = True
    levels_below: int = 0  # Below the finest mesh. Each level halves the number of time steps.
    progress: Callable[[Step], object] = id  # It shows a step, and does not communicate.


def largest_diameter(mesh: Mesh) -> float:
    """That of the cells on all ranks. Collective."""
    dim = mesh.topology.dim
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    # In pieces, as DOLFINx's work arrays would otherwise set the peak of the memory.
    own = max(float(mesh.h(dim, piece).max(initial=0)) for piece in np.array_split(cells, 16))
    return mesh.comm.allreduce(own, op=MPI.MAX)


def common_entries(assembler: Assembler, solver: LinearSolver, point: Point, steps: int) -> dict[str, Any]:
    """The fields of a `Result` that problems with and without a control share."""
    mesh, comm = assembler.mesh, assembler.comm
    state = assembler.solution(point.state, "state")
    values = own_values(as_one(state))
    return {
        "state": state,
        **range_entries(assembler.problem.y, values, values),
        "problem": assembler.problem,
        "_extra_fields": assembler.extra_fields(),
        "_grid": figures_of_grid(assembler.problem.time) if assembler.problem.time else {},
        "h": largest_diameter(mesh),
        "dofs": {"state": comm.allreduce(assembler.size), "control": comm.allreduce(len(point.control))},
        "iterations": {"newton": steps, "pde_solves": solver.solves, "linear": solver.iterations},
    }


def fit_of(misfit: PointMisfit, rows: np.ndarray, at_rows: np.ndarray, comm: MPI.Comm) -> Fit:
    """The `Fit` on all ranks, from the fitted values at each rank's `rows`. Collective."""
    fitted = np.zeros(len(misfit.values))
    fitted[rows] = at_rows
    comm.Allreduce(MPI.IN_PLACE, fitted)
    times = None if misfit.times is None else misfit.times.copy()
    return Fit(
        misfit.points.copy(),
        misfit.values.copy(),
        misfit.weights.copy(),
        fitted,
        times,
        dict(misfit.sensors),
        misfit.source.has_sigma,
    )
