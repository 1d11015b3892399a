"""The Moreau-Yosida penalty that stands for bounds on the state."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ocp_dolfinx._fem.assembler import Assembler
from ocp_dolfinx._interfaces import BoundedValues, Point, SecondDerivatives
from ocp_dolfinx._linalg.matrices import multiply
from ocp_dolfinx._pointwise import Region
from ocp_dolfinx._pointwise.region_space import RegionSpace
from ocp_dolfinx._runtime.exceptions import InputError

_ROUND_OFF = 1e-12  # Dirichlet data may pass the bounds by this share of their size.


@dataclass(frozen=True)
class StatePenalty:
    """The derivatives of the Moreau-Yosida term of `bounded`, which holds the state of the point."""

    bounded: BoundedValues
    is_quadratic = is_convex = reads_state = True
    is_affine = has_constant_matrices = False
    gauss_newton = None

    def value(self, point: Point) -> float:
        """Zero: the optimizer adds the value."""
        return 0.0

    def by_state(self, point: Point) -> np.ndarray:
        return self.bounded.slope

    def by_control(self, point: Point) -> float:
        return 0.0

    def second_derivatives(self, point: Point) -> SecondDerivatives:
        return SecondDerivatives([self.bounded.curvature], [], [])


def state_bounds(assembler: Assembler) -> BoundedValues:
    """The problem's bounds on the state at all own dofs, with neither values nor a penalty."""
    problem = assembler.problem
    if problem.y.ufl_shape or problem.y.ufl_element().family_name != "P":
        raise InputError("bounds on the state need a scalar state in a Lagrange space")
    space = RegionSpace(Region.of_cells(assembler.mesh), problem.y.function_space)
    try:
        lower, upper = (
            np.full(assembler.size, end) for end in space.bounds(problem.state_lower, problem.state_upper)
        )
    except InputError as error:
        raise InputError(f"the bounds on the state: {error}") from None
    return BoundedValues(np.zeros(0), lower, upper, space.positive_weights(), 0.0)


def penalized_state_bounds(assembler: Assembler, are_inherited: bool = True) -> BoundedValues:
    """The `state_bounds` that the penalty enforces.

    They leave out the Dirichlet dofs: their data are checked here. The bounds at the nodes of a Dirichlet
    control `are_inherited` by it, or else stay.
    """
    comm, bounds = assembler.comm, state_bounds(assembler)
    lower, upper, fixed = bounds.lower, bounds.upper, assembler.fixed_dofs
    is_set = np.zeros(len(lower), dtype=bool)
    for trace in assembler.traces:
        is_set |= multiply(trace.matrix, np.ones(len(trace.pinned)), transpose=True) > 0
    if are_inherited:
        lower[is_set], upper[is_set] = -np.inf, np.inf
    is_set[np.flatnonzero(assembler.is_expressed)] = True

    def largest(values: np.ndarray) -> float:
        return comm.allreduce(float(np.abs(values[np.isfinite(values)]).max(initial=0)), op=MPI.MAX)

    fixed, prescribed = fixed[~is_set[fixed]], assembler.fixed_values[~is_set[fixed]]
    violation = largest(prescribed - np.clip(prescribed, lower[fixed], upper[fixed]))
    size = max(largest(prescribed), largest(np.minimum(np.abs(lower), np.abs(upper))))
    if violation > _ROUND_OFF * size:
        when = f" at the time {assembler.clock.now:g}" if assembler.clock else ""
        raise InputError(f"the Dirichlet data violate the bounds on the state by {violation:.3g}{when}")
    lower[fixed], upper[fixed] = -np.inf, np.inf
    return bounds
