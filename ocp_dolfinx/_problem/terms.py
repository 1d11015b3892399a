"""What a problem may hold besides integrals: point measurements, and bounds on integrals."""

import math
from collections.abc import Callable, Mapping
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import ufl
from numpy.typing import ArrayLike

from ocp_dolfinx._problem.controls import Weight, as_number, checked_name
from ocp_dolfinx._problem.losses import LOSSES
from ocp_dolfinx._problem.timed import carried_times
from ocp_dolfinx._runtime.exceptions import InputError

_FARTHEST = 1e10  # From the median of the readings, in sigmas.


class RowSource(NamedTuple):
    """Where the measurements of a `PointMisfit` come from."""

    describe_row: Callable[[int], str]  # For messages.
    has_implied_times: bool  # Whether the arrays are from a table with times, and none were given.
    has_sigma: bool  # Whether the weights are known to stand for the noise.


class PointMisfit:
    """The term `½ Σ weight (expression(point) - value)²`, or a robust one, for a list that stands for `J`.

    All ranks pass all points. Each counts once. On the border between cells it reads the mean of the
    expression in these.

    Args:
        expression: A scalar UFL expression of the state, such as `y`, `y[0]` or `-k * grad(y)[1]`. It
            may hold parameters, and controls that act on the whole domain.
        points: Coordinates, of shape (n, dim) or (n, 3). One that lies outside the mesh by up to an eighth of
            a cell, as on a curved wall, reads the nearest point of the mesh.
        values: The measurements, of shape (n,). A row in which anything is masked is left out.
        weights: A number, or one for each point; zero or positive.
        times: In a problem with time, that of each measurement, of shape (n,). The expression may then hold
            `time.t`, and controls that are steady. Arrays from `read_points` bring their own. Without
            times, the term is integrated over time like the rest of J.
        sigma: The standard deviation of the noise, for all points or for each. It divides the weights by its
            square.
        loss: "squares", or "huber", which is linear beyond 1.345 sigma and so resists outliers.
        sensors: Names for the pictures, each with its point. Arrays from `read_points` bring their own.

    Raises:
        InputError: The shapes do not fit, or a number is not finite.

    Example:
        >>> domain = ocp.mesh.rectangle(MPI.COMM_WORLD, level=2)
        >>> y = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)))
        >>> J = [ocp.PointMisfit(y, [[0.5, 0.5], [0.2, 1.0]], [293.4, 301.0], sigma=0.1)]
    """

    def __init__(
        self,
        expression: ufl.core.expr.Expr,
        points: ArrayLike,
        values: ArrayLike,
        weights: ArrayLike = 1,
        *,
        times: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
        loss: str = "squares",
        sensors: Mapping[str, ArrayLike] | None = None,
        _describe_row: Callable[[int], str] = "row {} of the points, counted from 0".format,
    ) -> None:
        if (
            not isinstance(expression, ufl.core.expr.Expr)
            or expression.ufl_shape
            or expression.ufl_free_indices
        ):
            raise InputError("a PointMisfit measures a scalar UFL expression; use one for each component")
        self.expression, self.loss, has_implied_times = expression, loss, False
        given = getattr(points, "sensors", None) if sensors is None else sensors
        self.sensors = {} if given is None else checked_sensors(given)
        if times is None:
            has_implied_times, times = carried_times(points, values, weights)
        self.points, self.values = _array("points", points), np.atleast_1d(_array("values", values))
        if self.points.ndim == 1:  # Points on a line, or a single one.
            self.points = self.points.reshape((1, -1) if len(self.values) == 1 else (-1, 1))
        self.weights = _array("weights", weights)
        if not self.weights.ndim:
            self.weights = np.ma.repeat(self.weights, len(self.values))
        self.times = None if times is None else np.atleast_1d(_array("times", times))
        _check_shapes(self)
        if sigma is not None:
            self.weights = self.weights / _checked_sigma(sigma, len(self.values)) ** 2
        kept = self._leave_out_masked_rows()
        # For the package, not for users.
        self.source = RowSource(
            lambda row: _describe_row(int(kept[row])),
            has_implied_times,
            sigma is not None or loss != "squares",
        )
        check_misfit(self)

    def _leave_out_masked_rows(self) -> np.ndarray:
        """Return the old indices of the rows that are kept."""
        columns = [self.points, self.values, self.weights, *([] if self.times is None else [self.times])]
        kept = np.flatnonzero(~np.column_stack(list(map(np.ma.getmaskarray, columns))).any(axis=1))
        if not len(kept):
            raise InputError("all measurements of a PointMisfit are masked")
        self.points, self.values, self.weights, *times = (np.asarray(column)[kept] for column in columns)
        self.times = times[0] if times else None
        return kept


def _checked_sigma(given: ArrayLike, count: int) -> np.ndarray:
    sigma = _array("sigma", given)
    if sigma.shape not in ((), (count,)):
        raise InputError(f"sigma must be one number or {count}, not of the shape {sigma.shape}")
    if not np.ma.filled((sigma > 0) & (sigma < np.inf), True).all():
        raise InputError("sigma must be positive and finite")
    return sigma


def checked_sensors(given: Any) -> dict[str, tuple[float, ...]]:
    """The point of each sensor by its name. All have equally many coordinates."""
    example = 'such as {"TC1": [0.1, 0.2]}'
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise InputError(f"sensors must give a point for each name, {example}")
    sensors = {}
    for name, point in given.items():
        try:
            x = np.atleast_1d(np.array(point, dtype=float))
        except (TypeError, ValueError):
            x = np.zeros(0)
        if x.ndim != 1 or not 1 <= len(x) <= 3 or not np.isfinite(x).all():
            raise InputError(f"the sensor {name!r} needs one to three finite coordinates, {example}")
        sensors[name] = tuple(x.tolist())
    if len({len(point) for point in sensors.values()}) > 1:
        raise InputError("all sensors need the same number of coordinates")
    return sensors


def at_one_time(misfit: PointMisfit) -> PointMisfit:
    """The term for a steady problem or the final time, without the one time that its table may have."""
    if not misfit.source.has_implied_times or misfit.times is None:
        return misfit
    if len(later := np.flatnonzero(misfit.times != misfit.times[0])):
        raise InputError(
            f"{misfit.source.describe_row(int(later[0]))}: its table gives it another time than the first "
            "row, but a steady problem or a final term has one time. If that column is no time, rename it"
        )
    timeless = copy(misfit)
    timeless.times = None
    return timeless


def _check_shapes(misfit: PointMisfit) -> None:
    count = len(misfit.values)
    if misfit.points.ndim != 2 or len(misfit.points) != count or not 1 <= misfit.points.shape[1] <= 3:
        raise InputError(f"{count} values need points of shape ({count}, dim), not {misfit.points.shape}")
    if not count or misfit.values.ndim != 1 or misfit.weights.shape != (count,):
        raise InputError(
            f"expected one value and one weight for each of one or more points, not the shapes "
            f"{misfit.values.shape} and {misfit.weights.shape}"
        )
    if misfit.times is not None and misfit.times.shape != (count,):
        raise InputError(f"{count} values need {count} times, not the shape {misfit.times.shape}")


def _require_resolved(misfit: PointMisfit) -> None:
    """A robust loss would pass over such a reading, but its term rounds all others away."""
    if LOSSES[misfit.loss].is_quadratic:
        return
    distances = np.sqrt(misfit.weights) * np.abs(misfit.values - np.median(misfit.values))
    if distances.max() > _FARTHEST:
        row = int(distances.argmax())
        raise InputError(
            f"{misfit.source.describe_row(row)}: the value {misfit.values[row]:g} is over {_FARTHEST:g} "
            "sigma from the others. If it marks a gap, mask it, or list it in `missing` where the table is "
            "read"
        )


def check_misfit(misfit: PointMisfit) -> None:
    if not isinstance(misfit.loss, str) or misfit.loss not in LOSSES:
        raise InputError(f"unknown loss {misfit.loss!r}; choose from {', '.join(LOSSES)}")
    _check_shapes(misfit)
    faults = {
        "a coordinate is not finite": ~np.isfinite(misfit.points).all(axis=1),
        "the value is not finite": ~np.isfinite(misfit.values),
        "the weight must be zero or positive, and finite": ~(
            np.isfinite(misfit.weights) & (misfit.weights >= 0)
        ),
    }
    if misfit.times is not None:
        faults["the time is not finite"] = ~np.isfinite(misfit.times)
    for cause, is_faulty in faults.items():
        if is_faulty.any():
            raise InputError(f"{misfit.source.describe_row(int(is_faulty.argmax()))}: {cause}")
    _require_resolved(misfit)


def _array(name: str, given: ArrayLike) -> np.ndarray:
    try:
        return np.ma.array(given, dtype=float, subok=np.ma.isMaskedArray(given))
    except (TypeError, ValueError):
        raise InputError(f"the {name} of a PointMisfit must be an array of numbers") from None


class IntegralBound:
    """The constraint `lower <= form <= upper`, for the `constraints` of a `Problem`.

    Args:
        form: An integral of the state and the controls, without test functions.
        lower: A number, a `fem.Constant` or None.
        upper: Likewise. Equal bounds give an equation.
        name: The key in `result.constraints`.

    Raises:
        InputError: There is no bound, or they are crossed.

    Example:
        >>> heater = ocp.DistributedControl(ocp.mesh.rectangle(MPI.COMM_WORLD, level=2), lower=0)
        >>> budget = ocp.IntegralBound(heater.function * heater.measure, upper=500, name="power")
    """

    def __init__(
        self,
        form: ufl.Form,
        lower: Weight | None = None,
        upper: Weight | None = None,
        *,
        name: str | None = None,
    ) -> None:
        if not isinstance(form, ufl.Form) or form.arguments() or form.empty():
            raise InputError(
                "an IntegralBound needs a plain integral without test or trial functions, such as y * dx"
            )
        self.form, self.lower, self.upper, self.name = form, lower, upper, checked_name(name)
        range_of(self)


def range_of(bound: IntegralBound) -> tuple[float, float]:
    """The present bounds as numbers, infinite where there is none."""
    lower = -math.inf if bound.lower is None else as_number("lower", bound.lower)
    upper = math.inf if bound.upper is None else as_number("upper", bound.upper)
    if lower > upper:
        raise InputError(f"crossed bounds on an integral: lower ({lower:g}) is above upper ({upper:g})")
    if not (lower <= upper and (math.isfinite(lower) or math.isfinite(upper))):
        raise InputError(f"an IntegralBound needs a finite lower or upper bound, not {lower:g} and {upper:g}")
    return lower, upper
