"""What the user declares about a control: its region, cost, bounds and discretization."""

import logging
import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from difflib import get_close_matches
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from ocp_dolfinx._problem.layout import FieldLayout, Layout
from ocp_dolfinx._problem.matern import Matern
from ocp_dolfinx._problem.regions import ControlRegion
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere, require_communicators
from ocp_dolfinx._runtime.reporting import report
from ocp_dolfinx.mesh._domain import Domain, MeshLike, as_domain

type Scalar = float | ufl.core.expr.Expr | Callable[[np.ndarray], np.ndarray] | None
type Data = Scalar | Sequence[Scalar] | np.ndarray
type Rate = tuple[Data, Data] | None
type Weight = float | fem.Constant
type Cost = Weight | Sequence[float] | np.ndarray

_ADJUSTABLE = (
    "cost",
    "sparsity",
    "smoothing",
    "time_smoothing",
    "lower",
    "upper",
    "prior",
    "rate",
    "previous",
    "steady",
    "covariance",
    "norm",
)


class _DefaultCost(float):
    """The cost 1 that nobody has asked for. Beside a covariance it stands for 0."""


DEFAULT_COST = _DefaultCost(1)


class Weights(NamedTuple):
    """The present values of the weights of a control's terms in the objective."""

    cost: float | tuple[float, ...]  # One for all components, or one for each.
    sparsity: float
    smoothing: float
    time_smoothing: float


def as_number(name: str, value: Any) -> float:
    """A number or a `fem.Constant` as a float, or an `InputError` that calls it `name`."""
    try:
        return float(value)
    except InputError:  # The time says so itself, with advice for forms.
        raise InputError(f"{name} must be a number, and cannot follow the time") from None
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, not {value!r:.80}") from None


def is_python_function(data: Any) -> bool:
    """UFL expressions are callable too."""
    return callable(data) and not isinstance(data, ufl.core.expr.Expr)


def checked_name(name: Any) -> str | None:
    """The name, if it is fit for files and for columns of tables."""
    if name is not None and not (isinstance(name, str) and re.fullmatch(r"\w[\w-]{0,63}", name)):
        raise InputError(f"a name must be up to 64 letters, digits, underscores or hyphens, not {name!r}")
    return name


class Control:
    """The base of all kinds of control. Make one of these, such as a `BoundaryControl`, instead.

    A control adds this term to the objective:

        cost/2 ‖u - prior‖² + smoothing/2 ‖∇(u - prior)‖² + sparsity ‖u‖₁

    Its weights, bounds, prior, `rate` and `previous` are attributes, which may be changed between solves.

    Args:
        domain: A `Domain`, a DOLFINx mesh or a `MeshData`.
        name: The key in `result.controls`.
        shape: () for a scalar, or (n,) for a vector.
        data: `lower`, `upper` and `prior`, and if the kind has them `rate`, `previous`, `covariance`, `norm`.
        weights: `cost` and `sparsity`, and if the kind has them `smoothing` and `time_smoothing`.
        steady: In a problem with time, whether the control stays the same.

    Attributes:
        function: The control, for use in forms. Its values are the start, at first those of the prior.
        measure: The measure of the control's region.
        entity_maps: What `dolfinx.fem.form` needs for a form that holds `function`.

    Example:
        >>> heater = ocp.DistributedControl(ocp.mesh.rectangle(MPI.COMM_WORLD), cost=1e-2)
        >>> heater.cost, heater.upper = 1e-4, 500
        >>> isinstance(heater, ocp.Control)
        True
    """

    function: fem.Function
    measure: ufl.Measure
    discretization: str
    names: tuple[str, ...] | None = None  # Of the entries of a vector of parameters.
    layout: Layout  # For the package, not for users.

    def __init__(
        self,
        domain: MeshLike,
        name: str | None,
        shape: tuple[int, ...],
        data: dict[str, Any],
        weights: dict[str, Any],
        steady: bool,
    ) -> None:
        self.domain: Domain = as_domain(domain)
        require_communicators(self.domain.mesh.comm)
        self.name, self.shape = checked_name(name), _checked_shape(shape)
        self.lower, self.upper, self.prior = data["lower"], data["upper"], data["prior"]
        self.rate, self.previous = data.get("rate"), data.get("previous")
        shapes = {"cost": self.shape, "smoothing": ()}
        self._in_forms = {name: fem.Constant(self.domain.mesh, np.zeros(shapes[name])) for name in shapes}
        self.steady = bool(steady)
        self.covariance: Matern | None = data.get("covariance")
        self.norm: str = data.get("norm", "l2")
        self.cost = float(self.covariance is None) if weights["cost"] is DEFAULT_COST else weights["cost"]
        self.sparsity = weights["sparsity"]
        self.smoothing = weights.get("smoothing", 0.0)
        self.time_smoothing = weights.get("time_smoothing", 0.0)
        self.entity_maps: list[dolfinx.mesh.EntityMap] = []
        control_weights(self)  # It checks them.

    def __setattr__(self, name: str, value: Any) -> None:
        if not hasattr(self, name) and hasattr(self, "function"):
            for meant in get_close_matches(name, _ADJUSTABLE, 1, 0.75):
                message = f"A control has no attribute '{name}', so it has no effect. Did you mean '{meant}'?"
                report(self.domain.mesh.comm, logging.WARNING, message)
        super().__setattr__(name, value)
        if name in ("cost", "smoothing"):
            with suppress(InputError):  # It is refused where it is used.
                self._in_forms[name].value = _weight(self, name)

    def _weight_in_forms(self, name: str) -> fem.Constant:
        """The constant that stands for a weight in `cost_form`, and follows its changes."""
        given = getattr(self, name)
        return given if isinstance(given, fem.Constant) else self._in_forms[name]

    def _weighted_square(self, deviation: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        """Half the square of each component, times its cost."""
        cost = self._weight_in_forms("cost")
        return (
            ufl.inner(ufl.elem_mult(cost, deviation) if cost.ufl_shape else cost * deviation, deviation) / 2
        )

    @property
    def cost_form(self) -> ufl.Form:
        """The cost and the smoothing, which `solve` adds by itself, for `ocp_dolfinx.forms`.

        It follows a changed cost.
        """
        raise NotImplementedError

    def _make_function(self) -> None:
        """Check the bounds, and create `function` with the values of the prior."""
        bounds_in(self, self.layout.space)
        rate_ends(self)
        self.function = self.layout.space.function(
            prior_in(self, self.layout.space), self.name or "control", self.shape
        )


def _checked_shape(shape: Any) -> tuple[int, ...]:
    entries = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    if len(entries) > 1 or not all(isinstance(n, Integral) and int(n) > 0 for n in entries):
        raise InputError(f"shape must be () for a scalar or (n,) for a vector, not {shape!r}")
    return tuple(map(int, entries))


class FieldControl(Control):
    """A control that is a function on a region of the mesh. Each component is a piece."""

    layout: FieldLayout

    def _discretize(self, on: Any, family: str, degree: int) -> None:
        """Find the region of the parts `on`, and create the control's space and function there."""
        place = self._take_region(on)
        self.layout = FieldLayout(place.space(family, degree), place, on, self.measure)
        self._make_function()

    def _take_region(self, on: Any) -> ControlRegion:
        self.measure, place = self._locate(on)
        self.entity_maps = list(place.entity_maps)
        if not anywhere(self.domain.mesh.comm, len(place.region.cells)):
            raise InputError(f"the control region is empty: {on!r:.200} holds no part of the mesh")
        return place

    def _make_function(self) -> None:
        check_regularizer(self)
        super()._make_function()

    def _locate(self, on: Any) -> tuple[ufl.Measure, ControlRegion]:
        """The measure and the region of the parts `on`."""
        raise NotImplementedError

    @property
    def cost_form(self) -> ufl.Form:
        if term := nonlocal_term(self):
            raise InputError(
                f"the control has {term}, which is no integral, and so no cost_form; use a ReducedFunctional"
            )
        deviation, space = self.function, self.layout.space
        if self.prior is not None:
            deviation = deviation - self._prior_in_forms()
        squares, measure = [self._weighted_square(deviation)], self.layout.measure
        if control_weights(self).smoothing:
            deviation = self.function - space.function(prior_in(self, space), "prior", self.shape)
            slope = self.layout.gradient(deviation)
            squares.append(self._weight_in_forms("smoothing") / 2 * ufl.inner(slope, slope))
        is_inside = measure.integral_type() == "interior_facet"
        return sum((square("+") if is_inside else square) * measure for square in squares)

    def _prior_in_forms(self) -> ufl.core.expr.Expr:
        """The prior as UFL: as it is given for a discontinuous control, if possible, else interpolated."""
        pieces, space = data_pieces(self, "prior"), self.layout.space
        if space.continuous or any(map(is_python_function, pieces)):
            space = space if space.continuous else self.layout.place.space("DG", space.degree + 3)
            return space.function(prior_in(self, space), "prior", self.shape)
        pieces = [0.0 if piece is None else piece for piece in pieces]
        return ufl.as_vector(pieces) if self.shape else ufl.as_ufl(pieces[0])


def control_weights(control: Control) -> Weights:
    """The weights as numbers, which must be finite and not negative."""
    return Weights(*(_weight(control, name) for name in Weights._fields))


def _weight(control: Control, name: str) -> Any:
    given = getattr(control, name)
    given = given.value if isinstance(given, fem.Constant) and given.ufl_shape else given
    is_list = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim > 0)
    if is_list and name != "cost":
        raise InputError(
            f"{name} must be a number, not {given!r}; only the cost may be given for each component"
        )
    if is_list and (len(given),) != control.shape:
        raise InputError(f"cost has {len(given)} entries, but the control has the shape {control.shape}")
    if is_list and any(isinstance(entry, fem.Constant) for entry in given):
        raise InputError("cost must list numbers, or be one fem.Constant with an entry for each component")
    numbers = tuple(as_number(name, entry) for entry in (given if is_list else [given]))
    for number in numbers:
        if not 0 <= number < math.inf:
            raise InputError(f"{name} must be positive or zero, and finite, not {number:g}")
    return numbers if is_list else numbers[0]


def data_pieces(control: Control, name: str) -> list[Any]:
    """The data `name` for each piece that the control's space takes: a component, or all parameters."""
    return pieces_of_data(control, name, getattr(control, name))


def pieces_of_data(control: Control, name: str, given: Any) -> list[Any]:
    """The same for any data, which a message calls `name`."""
    if not control.shape or not isinstance(control, FieldControl):
        return [given]
    shape = given.ufl_shape if isinstance(given, ufl.core.expr.Expr) else ()
    shape = (len(given),) if isinstance(given, list | tuple) else shape
    shape = given.shape if isinstance(given, np.ndarray) else shape
    if shape not in ((), control.shape):
        raise InputError(f"{name} has the shape {shape}, but the control has {control.shape}")
    if is_python_function(given):
        return [partial(_component, given, k, name, control.shape[0]) for k in range(*control.shape)]
    return [given[k] if shape else given for k in range(*control.shape)]


def bounds_in(control: Control, space: Any, check: bool = True) -> list[tuple[Any, Any]]:
    """The lower and the upper bound of each piece, at the nodes of `space`."""
    pairs = zip(data_pieces(control, "lower"), data_pieces(control, "upper"), strict=True)
    return [space.bounds(lower, upper, check) for lower, upper in pairs]


def rate_ends(control: Control) -> tuple[Data, Data]:
    """The lower and the upper bound on the rate, as they are given."""
    if control.rate is None:
        return None, None
    if not isinstance(control.rate, list | tuple) or len(control.rate) != 2:
        raise InputError(
            f"rate must be a pair (lower, upper), such as (-5, 5) or (0, None), not {control.rate!r}"
        )
    return control.rate[0], control.rate[1]


def rates_in(control: Control, space: Any) -> list[tuple[Any, Any]]:
    """The bounds on the rate of each piece, at the nodes of `space`."""
    pairs = zip(*(pieces_of_data(control, "rate", end) for end in rate_ends(control)), strict=True)
    try:
        return [space.bounds(lower, upper) for lower, upper in pairs]
    except InputError as error:
        raise InputError(f"rate: {error}") from error


def prior_in(control: Control, space: Any) -> np.ndarray:
    return interpolant(control, space, "the prior", control.prior)


def interpolant(control: Control, space: Any, name: str, given: Any) -> np.ndarray:
    """That of data of the control's shape in `space`, node by node. A message calls them `name`."""
    pieces = pieces_of_data(control, name, given)
    return np.column_stack([np.full(space.size, space.interpolate(name, data)) for data in pieces]).ravel()


def nonlocal_term(control: Control) -> str | None:
    """What a message calls the control's regularizer if that is no integral; else None."""
    if control.covariance is not None:
        return "a covariance"
    return None if control.norm == "l2" else f'the norm "{control.norm}"'


def is_smoothed(control: Control) -> bool:
    """Whether its own terms couple its values in space."""
    return bool(control_weights(control).smoothing or nonlocal_term(control))


def original_of(control: Control) -> Control:
    """The control that the user has made. Experiments that have the same one share it."""
    return vars(control).get("host", control)


def entry_labels(name: str, control: Control) -> list[str]:
    """What tables and messages call each component of the control `name`."""
    return list(control.names or [f"{name}[{k}]" for k in range(*control.shape or [0])] or [name])


def check_regularizer(control: FieldControl) -> None:
    """Refuse a smoothing, a covariance or a norm that does not fit the control."""
    if not isinstance(control.covariance, Matern | None):
        raise InputError(f"covariance must be an ocp.Matern, not {type(control.covariance).__name__}")
    if control.norm != "l2":
        _require_energy(control)
    elif is_smoothed(control) and not control.layout.space.continuous:
        raise InputError(
            f"{'covariance' if control.covariance else 'smoothing'} needs a control with a gradient: choose "
            f"the discretization 'linear' or a continuous space, on a region that is more than points"
        )


def _require_energy(control: FieldControl) -> None:
    if control.norm != "energy":
        raise InputError(f'norm must be "l2" or "energy", not {control.norm!r}')
    weights = control_weights(control)
    obstacles = {
        "a control on facets": control.measure.integral_type() == "cell",
        "a positive cost": not np.all(weights.cost),
        "a control without smoothing and covariance": weights.smoothing or control.covariance,
        "a control on the state's mesh": control.layout.has_own_mesh,
        "the discretization 'linear', not 'variational'": control.discretization == "variational",
    }
    for need, is_missing in obstacles.items():
        if is_missing:
            raise InputError(f'the norm "energy" needs {need}')


def _component(
    function: Callable[[np.ndarray], Any], index: int, name: str, count: int, x: np.ndarray
) -> Any:
    """One component of a user's function of points. A scalar function serves for all components."""
    values = np.asarray(function(x))
    if values.ndim == 2 and len(values) != count:
        raise InputError(f"{name} gives {len(values)} components, but the control has {count}")
    return values[index] if values.ndim == 2 else values
