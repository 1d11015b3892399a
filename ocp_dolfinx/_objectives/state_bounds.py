"""The Moreau-Yosida penalty that stands for bounds on the state."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from ocp_dolfinx._fem.assembler import Assembler
from ocp_dolfinx._fem.components import Subspace, members
from ocp_dolfinx._interfaces import BoundedValues, Point, SecondDerivatives
from ocp_dolfinx._linalg.matrices import from_rows, multiply, own_rows
from ocp_dolfinx._pointwise import Region
from ocp_dolfinx._pointwise.region_space import RegionSpace
from ocp_dolfinx._problem.statement import listed
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere

_DATA_SLACK = 1e-12  # Dirichlet data may pass the bounds by this share of their size.
_SAME_BOUND = 1e-9  # Over the largest: dolfinx_mpc finds its factors by interpolation.
_HUGE = 1e150  # Stands for an infinite bound in a product.
_NEEDS_SCALARS = (
    "bounds on the state need a scalar state in a Lagrange space, or a list with such a bound or None for "
    "each of its parts"
)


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
    problem, size = assembler.problem, assembler.size
    parts = members(problem.y.function_space) or [Subspace(problem.y.function_space, 0)]
    lower, upper, weights = np.full(size, -np.inf), np.full(size, np.inf), np.zeros(size)
    ends = (_for_each(given, len(parts)) for given in (problem.state_lower, problem.state_upper))
    numbers = np.zeros(size, np.int16)
    for number, (part, low, high) in enumerate(zip(parts, *ends, strict=True)):
        if low is None and high is None:
            continue
        if part.space.value_shape or part.space.ufl_element().family_name != "P":
            which = f". Part {number} is none; an IntegralBound can bound its mean" * (len(parts) > 1)
            raise InputError(_NEEDS_SCALARS + which)
        alone, dofs = part.collapsed()
        space = RegionSpace(Region.of_cells(alone.mesh), alone)
        try:
            lower[dofs], upper[dofs] = space.bounds(low, high)
        except InputError as error:
            raise InputError(f"the bounds on the state: {error}") from None
        weights[dofs], numbers[dofs] = space.positive_weights(), number
    return BoundedValues(np.zeros(0), lower, upper, weights, 0.0, numbers)


def _for_each(given: Any, count: int) -> list[Any]:
    """A bound or None for each of so many parts."""
    bounds = [None] * count if given is None else list(listed(given))
    if len(bounds) != count:
        raise InputError(_NEEDS_SCALARS + f", which are {count} here" * (count > 1))
    return bounds


def _leave_to_masters(assembler: Assembler, bounds: BoundedValues) -> None:
    """A slave of a constraint has no value of its own, so the bounds on its masters must imply its bounds."""
    if (matrix := assembler.states.matrix) is None:
        return
    is_slave, rows = assembler.is_slave, own_rows(matrix)
    rising, falling = (
        assembler.own(from_rows(assembler.comm, part.maximum(0), len(is_slave))) for part in (rows, -rows)
    )
    low, high = (np.clip(end, -_HUGE, _HUGE) * ~is_slave for end in (bounds.lower, bounds.upper))
    least, largest = (multiply(rising, a) - multiply(falling, b) for a, b in ((low, high), (high, low)))
    sizes = (np.abs(end[np.isfinite(end)]).max(initial=0) for end in (bounds.lower, bounds.upper))
    slack = _SAME_BOUND * assembler.comm.allreduce(max(sizes), op=MPI.MAX)
    if anywhere(
        assembler.comm, (is_slave & ((least < bounds.lower - slack) | (largest > bounds.upper + slack))).any()
    ):
        raise InputError(
            "the bounds on the state do not agree with mpc: those at the masters must imply those at the "
            "slaves, as periodic bounds do"
        )
    bounds.weights[:] = (
        multiply(rising, bounds.weights, True) + multiply(falling, bounds.weights, True)
    ) * ~is_slave
    bounds.lower[is_slave], bounds.upper[is_slave] = -np.inf, np.inf


def penalized_state_bounds(assembler: Assembler, are_inherited: bool = True) -> BoundedValues:
    """The `state_bounds` that the penalty enforces.

    They leave out the Dirichlet dofs: their data are checked here. The bounds at the nodes of a Dirichlet
    control `are_inherited` by it, or else stay.
    """
    comm, bounds = assembler.comm, state_bounds(assembler)
    _leave_to_masters(assembler, bounds)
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
    if violation > _DATA_SLACK * size:
        when = f" at the time {assembler.clock.now:g}" if assembler.clock else ""
        raise InputError(f"the Dirichlet data violate the bounds on the state by {violation:.3g}{when}")
    lower[fixed], upper[fixed] = -np.inf, np.inf
    return bounds
