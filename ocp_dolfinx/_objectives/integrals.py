"""The integrals of J, as objective terms."""

from functools import cached_property, partial

import numpy as np
import ufl

from ocp_dolfinx._fem.operators import (
    AffineVector,
    Assembled,
    ControlGradient,
    Curvature,
    Variables,
    has_many_parameters,
)
from ocp_dolfinx._interfaces import ObjectiveTerm, Point, SecondDerivatives
from ocp_dolfinx._linalg.matrices import Values, diagonal
from ocp_dolfinx._linalg.products import explicit_sum, product, transposed
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._ufl.dependencies import holds
from ocp_dolfinx._ufl.integrals import derivative, has_degree

# A value below this part of the assembled one is assembled too. A sweep would do that for each step.
_CANCELLATION, _CANCELLATION_IN_TIME = 1e-2, 1e-4


def integral_terms(variables: Variables, J: ufl.Form, origin: str = "the objective") -> list[ObjectiveTerm]:
    """J as a term of degree two and a general one. `origin` is what an error message calls the form."""
    quadratic, general = variables.split(J, 2)
    terms: list[ObjectiveTerm] = (
        [] if quadratic.empty() else [QuadraticIntegral(variables, quadratic, origin)]
    )
    return terms if general.empty() else [*terms, Integral(variables, general)]


class Integral:
    """The `ObjectiveTerm` of any functional. It is assembled at each point."""

    is_convex = has_constant_matrices = False

    def __init__(self, variables: Variables, form: ufl.Form) -> None:
        self.reads_state = holds(form, variables.y)
        self.is_affine, self.is_quadratic = (
            has_degree(form, variables.unknowns, degree) for degree in (1, 2)
        )
        self.value = Assembled(variables, form)
        self.by_state = Assembled(variables, derivative(form, variables.y))
        self.by_control = ControlGradient(variables, form)
        self.second_derivatives = Curvature(variables, form).at


class QuadraticIntegral:
    """The `ObjectiveTerm` of a functional of degree two, whose matrices are assembled only once."""

    is_quadratic = has_constant_matrices = True

    def __init__(self, variables: Variables, form: ufl.Form, origin: str) -> None:
        self._variables, self._comm = variables, variables.assembler.comm
        self._assembled, self._clock = Assembled(variables, form), variables.assembler.clock
        self._varies = bool(variables.assembler.held_in_time(form))
        self.by_state = AffineVector(variables, derivative(form, variables.y), origin)
        self._by_controls = [
            AffineVector(variables, derivative(form, u.function), origin) for u in variables.controls
        ]
        self._known: tuple[float, Point] | None = None
        self.reads_state, self.is_affine = holds(form, variables.y), has_degree(form, variables.unknowns, 1)

    @cached_property
    def is_convex(self) -> bool:
        """Whether it has no mixed terms and no negative diagonal, as a tracking term does."""
        comm, variables = self._comm, self._variables
        second = self.second_derivatives(Point(np.zeros(0), np.zeros(0)))
        if second.yu or (second.uu and has_many_parameters(variables)):
            return False
        is_negative = [(diagonal(matrix) < 0).any() for matrix in second.yy]
        if second.uu:
            is_negative.append((diagonal(matrix := explicit_sum(comm, second.uu)) < 0).any())
            matrix.destroy()
        return not anywhere(comm, any(is_negative))

    def by_control(self, point: Point) -> Values:
        return self._variables.joined([part(point) for part in self._by_controls])

    def value(self, point: Point) -> float:
        """The last assembled value, plus the derivative at the midpoint times the change since.

        That is exact for a quadratic. If too many digits cancel, the form is assembled again.
        """
        if self._known is not None:
            known, old = self._known
            if self._varies and self._clock:  # The old point stays, and has a value for each time.
                known = self._clock.remembered(self, partial(self._assembled, old))
            middle = Point((point.state + old.state) / 2, (point.control + old.control) / 2)
            slopes = {"state": self.by_state(middle), "control": self.by_control(middle)}
            change = sum(
                np.sum(slope * (getattr(point, name) - getattr(old, name)))
                for name, slope in slopes.items()
                if isinstance(slope, np.ndarray)
            )
            value = known + self._comm.allreduce(float(change))
            if (_CANCELLATION_IN_TIME if self._clock else _CANCELLATION) * abs(known) <= abs(value):
                return value
        value = self._assembled(point)
        if self._known is None or not self._varies:
            self._known = (value, Point(point.state, point.control))
        return value

    def second_derivatives(self, point: Point) -> SecondDerivatives:
        rows = zip(self._variables.controls, self._by_controls, strict=True)
        uu = [product(transposed(u.selection), matrix) for u, row in rows for matrix in row.by_control]
        return SecondDerivatives(self.by_state.by_state, self.by_state.by_control, uu)


class Weighted:
    """A term times a number."""

    def __init__(self, term: ObjectiveTerm, weight: float) -> None:
        self._term, self._weight = term, float(weight)
        self.is_quadratic = term.is_quadratic
        self.is_affine = term.is_affine
        self.reads_state = term.reads_state
        self.is_convex, self.has_constant_matrices = term.is_affine, term.has_constant_matrices

    def value(self, point: Point) -> float:
        return self._weight * self._term.value(point)

    def by_state(self, point: Point) -> Values:
        return self._weight * self._term.by_state(point)

    def by_control(self, point: Point) -> Values:
        return self._weight * self._term.by_control(point)

    def second_derivatives(self, point: Point) -> SecondDerivatives:
        blocks = self._term.second_derivatives(point)
        return SecondDerivatives(*([product(self._weight, matrix) for matrix in block] for block in blocks))
