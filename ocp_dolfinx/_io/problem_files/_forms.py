"""One F and one J for every problem that a file can state."""

from collections.abc import Callable, Mapping
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, extract_type
from ufl.corealg.traversal import unique_pre_traversal

from ocp_dolfinx._io.problem_files._data import Data, Piece
from ocp_dolfinx._io.problem_files._places import Place
from ocp_dolfinx._runtime.exceptions import InputError

type Term = Callable[[Any, Any, Any], Any]

# What each datum adds to F, from the datum, the state and the test function.
_TERMS: dict[str, Term] = {
    "state.diffusion": lambda diffusion, y, v: ufl.dot(diffusion * ufl.grad(y), ufl.grad(v)),
    "state.convection": lambda velocity, y, v: ufl.dot(velocity, ufl.grad(y)) * v,
    "state.reaction": lambda reaction, y, v: reaction * v,
    "state.source": lambda source, y, v: -source * v,
    "state.boundary_reaction": lambda reaction, y, v: reaction * v,
    "state.flux": lambda flux, y, v: -flux * v,
}
# What a control adds to F by its kind alone.
CONTROL_TERMS: dict[str, Term] = {
    "neumann": lambda u, y, v: -u * v,
    "distributed": lambda u, y, v: -u * v,
    "robin": lambda u, y, v: u * y * v,
}
_NO_POLYNOMIAL = (
    classes.MathFunction,
    classes.Atan2,
    classes.Abs,
    classes.Conditional,
    classes.MinValue,
    classes.MaxValue,
)


class Forms:
    """The integrals of `data`, where the controls have the given `values`, by name."""

    def __init__(self, data: Data, values: Mapping[str, Any]) -> None:
        self._data, self._values = data, values
        self._test_function = ufl.TestFunction(data.state.function_space)
        self._degree = data.state.ufl_element().degree
        self._data_degree = data.settings["state"].get("quadrature_degree", 2 * self._degree + 3)

    def state_equation(self) -> ufl.Form:
        """The residual F, without the terms that controls add by their kind."""
        return sum(self.terms(key, term) for key, term in _TERMS.items())

    def mass(self) -> ufl.Form:
        """The form of the enthalpy, or else the bilinear one that takes the time derivative of the state."""
        if pieces := self._data["state.enthalpy"]:
            for piece in pieces:
                if "y" not in piece.names:
                    raise InputError(f'{piece.key}: must hold y, as in "4e6*y + 1e8*tanh(y - 933)"')
            return self.terms("state.enthalpy", lambda enthalpy, y, v: enthalpy * v)
        rate = ufl.TrialFunction(self._data.state.function_space)
        mass = self.terms("state.capacity", lambda capacity, y, v: capacity * rate * v)
        if not isinstance(mass, ufl.Form):
            raise InputError("state.capacity: is zero everywhere; for a steady problem remove [time]")
        return mass

    def terms(self, key: str, term: Term) -> ufl.Form | int:
        """The sum over the pieces of a datum; 0 if it has none."""
        present = [piece for piece in self._data[key] if not isinstance(piece.symbol, classes.Zero)]
        return sum(self.term(term, self.expression(piece), piece.place) for piece in present)

    def term(self, term: Term, datum: Any, place: Place) -> ufl.Form:
        return self.integral(term(datum, self._data.state, self._test_function), place)

    def expression(self, piece: Piece) -> Any:
        data = self._data
        values = {data.controls[name]: self._values[name] for name in data.controls_in(piece.names)}
        return ufl.replace(piece.symbol, values) if values else piece.symbol

    def integral(self, integrand: Any, place: Place) -> ufl.Form:
        # The engine gives polynomials their exact rule.
        highest = max(self._data_degree, 4 * self._degree)
        is_exact = _is_polynomial(integrand) and estimate_total_polynomial_degree(integrand) <= highest
        return sum(
            (ufl.avg(integrand) if measure.integral_type() == "interior_facet" else integrand)
            * (measure if is_exact else measure(metadata={"quadrature_degree": self._data_degree}))
            for measure in place.measures()
        )


def _is_polynomial(integrand: Any) -> bool:
    varying = (classes.SpatialCoordinate, classes.Coefficient)
    for node in unique_pre_traversal(integrand):
        if isinstance(node, classes.Power):
            smooth = isinstance(node.ufl_operands[1], classes.IntValue) and int(node.ufl_operands[1]) > 0
        elif isinstance(node, classes.Division):
            smooth = not extract_type(node.ufl_operands[1], varying)
        else:
            smooth = not isinstance(node, _NO_POLYNOMIAL)
        if not smooth:
            return False
    return True
