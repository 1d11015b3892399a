"""A `FunctionOfIntegrals` as an objective term, by the chain rule."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
import ufl

from ocp_dolfinx._fem.operators import Variables
from ocp_dolfinx._interfaces import Point, SecondDerivatives
from ocp_dolfinx._linalg.matrices import as_vector
from ocp_dolfinx._objectives.integrals import Integral, Weighted
from ocp_dolfinx._objectives.points import is_same_point
from ocp_dolfinx._pointwise.interpreter import interpret
from ocp_dolfinx._problem.outer import FunctionOfIntegrals
from ocp_dolfinx._runtime.exceptions import SolverError
from ocp_dolfinx._runtime.reporting import point_text
from ocp_dolfinx._ufl.symbols import partial_derivative


@dataclass(frozen=True)
class _LowRank:
    """The matrix `leftᵀ middle right`. Each rank has its own columns of `left` and `right`."""

    comm: MPI.Comm
    left: np.ndarray
    middle: np.ndarray
    right: np.ndarray

    def apply(self, values: np.ndarray, transpose: bool) -> np.ndarray:
        left, right = (self.right, self.left) if transpose else (self.left, self.right)
        return (self.middle @ self.comm.allreduce(right @ values)) @ left


class _Expansion:
    """The integrals at a `point` and a `time`, with g and its derivatives there."""

    def __init__(self, term: "OuterTerm", point: Point, time: float | None) -> None:
        self._integrals, self.point, self.time = term.integrals, point, time
        self._arguments = np.array([integral.value(point) for integral in term.integrals])
        value, self._slope, self._curvature = term.outer_at(self._arguments)
        self.value = self.finite(value, "finite")

    def finite(self, values: np.ndarray, quality: str = "differentiable") -> np.ndarray:
        if not np.isfinite(values).all():
            raise SolverError(
                f"the function g of a FunctionOfIntegrals is not {quality} at {point_text(self._arguments)}; "
                "start from other values of the control, or smooth it"
            )
        return values

    @property
    def slope(self) -> np.ndarray:
        return self.finite(self._slope)

    @property
    def curvature(self) -> np.ndarray:
        return self.finite(self._curvature)

    @cached_property
    def by_state(self) -> np.ndarray:
        """A row for each integral."""
        return np.array([as_vector(c.by_state(self.point), len(self.point.state)) for c in self._integrals])

    @cached_property
    def by_control(self) -> np.ndarray:
        return np.array(
            [as_vector(c.by_control(self.point), len(self.point.control)) for c in self._integrals]
        )


class OuterTerm:
    """The `ObjectiveTerm` of `g(c)`. The second derivatives of g make a term of low rank, which is dense.

    `prepare` readies the user's forms for the `variables`.
    """

    is_affine = is_quadratic = is_convex = has_constant_matrices = False

    def __init__(
        self, variables: Variables, given: FunctionOfIntegrals, prepare: Callable[[ufl.Form], ufl.Form]
    ) -> None:
        self._assembler, self._symbols = variables.assembler, given.symbols
        self.integrals = [Integral(variables, prepare(form)) for form in given.forms]
        self.reads_state = any(integral.reads_state for integral in self.integrals)
        slopes = [partial_derivative(given.expression, symbol) for symbol in given.symbols]
        curvatures = [[partial_derivative(slope, symbol) for symbol in given.symbols] for slope in slopes]
        self._outer = given.expression, ufl.as_vector(slopes), ufl.as_matrix(curvatures)
        self._in_time = self._assembler.held_in_time(given.expression)
        self._known: _Expansion | None = None
        self.gauss_newton = None

    def outer_at(self, arguments: np.ndarray) -> list[np.ndarray]:
        """The value, the gradient and the Hessian of g."""
        if self._in_time and (clock := self._assembler.clock):
            clock.show(self._in_time)
        numbers = dict(zip(self._symbols, arguments, strict=True))
        return [interpret(part, lambda symbol, _: numbers[symbol], ()) for part in self._outer]

    def _at(self, point: Point) -> _Expansion:
        known, time = self._known, clock.now if (clock := self._assembler.clock) else None
        if known is None or known.time != time or not is_same_point(known.point, point):
            self._known = known = _Expansion(self, point, time)
        return known

    def value(self, point: Point) -> float:
        return float(self._at(point).value)

    def by_state(self, point: Point) -> np.ndarray:
        return self._at(point).slope @ self._at(point).by_state

    def by_control(self, point: Point) -> np.ndarray:
        return self._at(point).slope @ self._at(point).by_control

    def second_derivatives(self, point: Point) -> SecondDerivatives:
        at = self._at(point)
        pairs = (at.by_state, at.by_state), (at.by_state, at.by_control), (at.by_control, at.by_control)
        found = SecondDerivatives(
            *([_LowRank(self._assembler.comm, left, at.curvature, right)] for left, right in pairs)
        )
        for integral, slope in zip(self.integrals, at.slope, strict=True):
            for block, more in zip(found, Weighted(integral, slope).second_derivatives(point), strict=True):
                block += more
        return found
