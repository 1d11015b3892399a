"""The integrals of J, as objective terms."""

from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.domain import extract_unique_domain

from ocp_dolfinx._fem.operators import (
    AffineVector,
    Assembled,
    ControlGradient,
    Curvature,
    Variables,
)
from ocp_dolfinx._interfaces import ObjectiveTerm, Point, SecondDerivatives
from ocp_dolfinx._linalg.matrices import Values
from ocp_dolfinx._linalg.products import product, transposed
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._runtime.private_api import mesh_of_domain
from ocp_dolfinx._ufl.convexity import is_convex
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


def _is_convex(variables: Variables, form: ufl.Form) -> bool:
    assembler = variables.assembler

    def is_nonnegative(datum: Any) -> bool:
        if isinstance(datum, ufl.classes.Indexed):
            domain, axis = extract_unique_domain(datum), int(datum.ufl_operands[1][0])
            geometry = mesh_of_domain(domain).geometry
            is_straight = domain.ufl_coordinate_element().embedded_superdegree == 1
            return is_straight and not anywhere(assembler.comm, (geometry.x[:, axis] < 0).any())
        if assembler.held_in_time(datum):
            return False
        if isinstance(datum, fem.Constant):
            return bool((datum.value >= 0).all())
        # Other elements may be negative between their nodes.
        element = datum.ufl_element()
        is_bounded_by_nodes = element.embedded_superdegree <= 1 and (
            element.is_real or element.family_name == "P"
        )
        return is_bounded_by_nodes and not anywhere(assembler.comm, (datum.x.array < 0).any())

    return is_convex(form, variables.unknowns, is_nonnegative)


class Integral:
    """The `ObjectiveTerm` of any functional. It is assembled at each point."""

    has_constant_matrices, gauss_newton = False, None

    def __init__(self, variables: Variables, form: ufl.Form) -> None:
        self.reads_state, self.is_convex = holds(form, variables.y), _is_convex(variables, form)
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
    gauss_newton = None

    def __init__(self, variables: Variables, form: ufl.Form, origin: str) -> None:
        self._variables, self._comm = variables, variables.assembler.comm
        self._assembled, self._clock = Assembled(variables, form), variables.assembler.clock
        self._varies = bool(variables.assembler.held_in_time(form))
        self.by_state = AffineVector(variables, derivative(form, variables.y), origin)
        self._by_controls = [
            AffineVector(variables, derivative(form, u.function), origin) for u in variables.controls
        ]
        self._known: tuple[float, Point] | None = None
        self.is_convex = _is_convex(variables, form)
        self.reads_state, self.is_affine = holds(form, variables.y), has_degree(form, variables.unknowns, 1)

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

    gauss_newton = None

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
