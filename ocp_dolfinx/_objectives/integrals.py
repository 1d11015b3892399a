"""The integrals of J, as objective terms."""

import numpy as np
import ufl

from ocp_dolfinx._fem.operators import AffineVector, Assembled, Curvature, Variables
from ocp_dolfinx._interfaces import ObjectiveTerm, Point, SecondDerivatives
from ocp_dolfinx._linalg.matrices import Values
from ocp_dolfinx._ufl.integrals import derivative, split_by_degree


def integral_terms(variables: Variables, J: ufl.Form) -> list[ObjectiveTerm]:
    quadratic, general = split_by_degree(J, [variables.y, variables.u], 2)
    kinds = ((QuadraticIntegral, quadratic), (Integral, general))
    return [kind(variables, form) for kind, form in kinds if not form.empty()]


class Integral:
    """Any functional. It is assembled at each point."""

    is_quadratic = False

    def __init__(self, variables: Variables, form: ufl.Form) -> None:
        self.value = Assembled(variables, form)
        self.by_state = Assembled(variables, derivative(form, variables.y))
        self.by_control = Assembled(variables, derivative(form, variables.u))
        self.second_derivatives = Curvature(variables, form).at


class QuadraticIntegral:
    """A functional of degree two. Its matrices are assembled once, and products do the rest."""

    is_quadratic = True

    def __init__(self, variables: Variables, form: ufl.Form) -> None:
        self._comm, self._assembled = variables.assembler.comm, Assembled(variables, form)
        self.by_state = AffineVector(variables, derivative(form, variables.y), "the objective")
        self.by_control = AffineVector(variables, derivative(form, variables.u), "the objective")
        self._known: tuple[float, Point] | None = None

    def value(self, point: Point) -> float:
        """By the midpoint rule from an assembled value, which is exact unless digits cancel."""
        if self._known is not None:
            known, old = self._known
            middle = Point((point.state + old.state) / 2, (point.control + old.control) / 2)
            terms: list[Values] = [
                self.by_state(middle) * (point.state - old.state),
                self.by_control(middle) * (point.control - old.control),
            ]
            value = known + self._comm.allreduce(float(sum(map(np.sum, terms))))
            if 1e-2 * abs(known) <= abs(value):
                return value
        self._known = (self._assembled(point), Point(point.state, point.control))
        return self._known[0]

    def second_derivatives(self, point: Point) -> SecondDerivatives:
        return SecondDerivatives(self.by_state.by_state, self.by_state.by_control, self.by_control.by_control)
