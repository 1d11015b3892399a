"""What a solve returns, and what it can start from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from ocp_dolfinx._driver.overview import aligned, figures_of, html_table, overview
from ocp_dolfinx._driver.series import NamedSeries, Series
from ocp_dolfinx._problem.controls import as_number
from ocp_dolfinx._problem.experiments import LONE, Named
from ocp_dolfinx._problem.fingerprint import Fingerprint
from ocp_dolfinx._problem.losses import OUTLIER
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._ufl.blocks import State, as_one

type ControlValues = fem.Function | np.ndarray | Series

_FIELDS = ("state", "adjoint", "control", "postprocessed", "active_set", "multiplier")


@dataclass(frozen=True)
class Step:
    """One Newton step, as `result.history` holds it and a callback gets it. It is equal on all ranks.

    Attributes:
        level: The level of the mesh.
        iteration: The number of the step on that level; 0 is the start.
        objective: The objective after the step.
        residual: The relative defect of the optimality condition.
        cost: The control's cost in this stage of the continuation.
        step_length: The share of the Newton step that was taken.
        active: The share of the control's region at a bound, or held at zero by sparsity.
        cg_iterations: Its inner iterations: Hessian actions, or for "all-at-once" linear systems.
        penalty: The penalty for bounds on the state in this stage.
        method: How the step was found: "cg", "low-rank" or "all-at-once", with "coarse " before it if the
            Hessian was that of a coarser level; "negative curvature" or "gradient". Empty for the start.

    Example:
        >>> domain = ocp.mesh.rectangle(MPI.COMM_WORLD, level=2)
        >>> V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        >>> y, v, u = fem.Function(V), ufl.TestFunction(V), ocp.DistributedControl(domain)
        >>> F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - u.function) * v) * ufl.dx
        >>> result = ocp.solve(ocp.Problem(F, 0.5 * (y - 1) ** 2 * ufl.dx, y, u))
        >>> result.history[0].iteration, result.history[-1].residual < 1e-8
        (0, True)
    """

    level: int
    iteration: int
    objective: float
    residual: float
    cost: float
    step_length: float
    active: float
    cg_iterations: int
    penalty: float = 0.0
    method: str = ""


@dataclass(frozen=True)
class Start:
    """What a solve starts from: the `restart` of a result, or the content of a checkpoint.

    Attributes:
        fields: Any of `state`, `adjoint`, and `unprojected` or for several controls `unprojected_NAME`.
        scalars: Any of `cost`, `penalty`, `multiplier:NAME` and `parameter:NAME:INDEX`.
        is_resumed: Whether the optimizer keeps to that stage of its continuation instead of choosing anew.
        series: With time, each control by its name; a steady one has a single row.
        shift: The time in the `series` at which the new problem begins. If None, they are stretched to fit.
        values: Plain values for some controls, by name.
        curvature: With time, a guess of the Hessian, as each control's part of some rows R with RᵀR near it.
        multiplier: With time, that of the bounds on the state.
        experiments: That of each experiment by its name, if there are several.
    """

    fields: Mapping[str, fem.Function]
    scalars: Mapping[str, float] = field(default_factory=dict)
    is_resumed: bool = False
    series: Mapping[str, Series] = field(default_factory=dict)
    shift: float | None = None
    values: Mapping[str, Any] = field(default_factory=dict)
    curvature: Mapping[str, np.ndarray] = field(default_factory=dict)
    multiplier: Series | None = None
    experiments: Mapping[str, "Start"] = field(default_factory=dict)


def joint_start(parts: Mapping[str, Start]) -> Start:
    """That of several experiments. For a lone problem it is the first's."""
    first = next(iter(parts.values()))
    penalty = {
        key: value for each in parts.values() for key, value in each.scalars.items() if key == "penalty"
    }
    return replace(first, scalars={**first.scalars, **penalty}, experiments=parts)


def shifted_start(start: Start, dt: float) -> Start:
    """The start of a result, from the time `dt` on."""
    if not start.series:
        raise InputError("only the result of a problem with time and a control can be shifted")
    shift, end = as_number("dt", dt), next(iter(start.series.values())).end
    if not 0 <= shift <= end:
        raise InputError(f"dt must be a time in [0, {end:g}], not {shift:g}")
    parts = {
        name: replace(part, shift=shift) if part.series else part for name, part in start.experiments.items()
    }
    return replace(start, shift=shift, experiments=parts)


@dataclass(frozen=True, eq=False)
class ControlResult:
    """One control of a result. For parameters the first three are arrays of their shape, equal on all ranks.

    For a control that varies in time they are each a `Series`, and `projection` is a function of the time.

    Attributes:
        values: The discrete control; for variational discretization, its values at the nodes.
        postprocessed: The pointwise projection of the gradient, at the nodes. Where there is none, the
            control.
        active_set: -1 at the lower bound, 1 at the upper bound, else 0.
        projection: `postprocessed` with its kinks, as a UFL expression.
        summary: `min`, `max` and `integral`, for a vector as lists, and `l2`; for parameters `value`, and
            `at_bound` if a bound is active. With `names` for their entries, those too.
        terms: Its own `cost`, `smoothing` and `sparsity` in the objective. A covariance counts as smoothing.

    Example:
        >>> domain = ocp.mesh.rectangle(MPI.COMM_WORLD, level=2)
        >>> V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        >>> y, v, u = fem.Function(V), ufl.TestFunction(V), ocp.DistributedControl(domain)
        >>> F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - u.function) * v) * ufl.dx
        >>> result = ocp.solve(ocp.Problem(F, 0.5 * (y - 1) ** 2 * ufl.dx, y, u))
        >>> round(result.controls["control"].summary["max"], 6)
        0.5
    """

    values: ControlValues
    postprocessed: ControlValues
    active_set: ControlValues
    projection: ufl.core.expr.Expr | Callable[[float], ufl.core.expr.Expr]
    summary: Mapping[str, float | list[float]]
    terms: Mapping[str, float]
    _unprojected: fem.Function | None = None  # The argument of `projection`.


@dataclass(frozen=True)
class ConstraintResult:
    """One bound on an integral.

    Attributes:
        value: The integral at the solution.
        multiplier: By how much the objective falls for each unit that the active bound is raised: positive
            at an upper bound, negative at a lower one, and else 0.

    Example:
        >>> domain = ocp.mesh.rectangle(MPI.COMM_WORLD, level=2)
        >>> V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        >>> y, v, u = fem.Function(V), ufl.TestFunction(V), ocp.DistributedControl(domain)
        >>> F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - u.function) * v) * ufl.dx
        >>> J, budget = 0.5 * (y - 1) ** 2 * ufl.dx, ocp.IntegralBound(u.function * ufl.dx, upper=0.25)
        >>> (bound,) = ocp.solve(ocp.Problem(F, J, y, u, constraints=[budget])).constraints.values()
        >>> round(bound.value, 4), round(bound.multiplier, 4)
        (0.25, 0.5)
    """

    value: float
    multiplier: float


@dataclass(frozen=True, eq=False)
class Fit:
    """The measurements of a `PointMisfit` beside the result. The arrays are equal on all ranks.

    Attributes:
        points: As given, of shape (n, dim) or (n, 3).
        values: The n measurements.
        weights: Their n weights.
        fitted: The n values of the measured expression.
        times: The n times of the measurements, or None.
        sensors: The point of each sensor that has a name.
        has_sigma: Whether the term was given a sigma or a robust loss. Only then files and pictures mark
            outliers.

    Example:
        >>> domain = ocp.mesh.rectangle(MPI.COMM_WORLD, level=2)
        >>> V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        >>> y, v, lamp = fem.Function(V), ufl.TestFunction(V), ocp.ParameterControl(domain, cost=0)
        >>> J = ocp.PointMisfit(y, [[0.2, 0.2], [0.7, 0.4]], [1.0, 1.2])
        >>> (fit,) = ocp.solve(ocp.Problem((y - lamp.function) * v * ufl.dx, J, y, lamp)).fits
        >>> fit.fitted.round(4).tolist()
        [1.1, 1.1]
    """

    points: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    fitted: np.ndarray
    times: np.ndarray | None = None
    sensors: Mapping[str, Sequence[float]] = field(default_factory=dict)
    has_sigma: bool = False

    @property
    def residuals(self) -> np.ndarray:
        """`fitted - values` in units of sigma, which is one over the root of the weight."""
        return np.sqrt(self.weights) * (self.fitted - self.values)

    @property
    def outliers(self) -> np.ndarray:
        """For each measurement, whether the result misses it by more than 4 sigma."""
        return np.abs(self.residuals) > OUTLIER


class Experiments[T](tuple[T, ...]):
    """A tuple with an item for each experiment, which takes their `names` as indices too."""

    names: tuple[str, ...] = ()

    @classmethod
    def of(cls, items: Mapping[str, T]) -> "Experiments[T]":
        """From the `items` by name."""
        found = cls(items.values())
        found.names = tuple(items)
        return found

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key not in self.names:
            raise KeyError(
                f"there is no experiment {key!r}, but only {', '.join(self.names) or 'one problem'}"
            )
        return super().__getitem__(self.names.index(key) if isinstance(key, str) else key)

    def items(self) -> list[tuple[str, T]]:
        """Each name with its item."""
        return list(zip(self.names, self, strict=True))


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What `solve` returns. Its numbers are equal on all ranks. Without a control it has no adjoint.

    Attributes:
        problem: The problem as solved.
        converged: False for a snapshot, and for the last iterate in a `ConvergenceError`.
        objective: The sum of the `terms`; None without `J`.
        residual: The relative defect of the optimality condition; without a control, of the state equation.
        history: A `Step` for the start and each Newton step on the finest mesh.
        h: The largest cell diameter.
        dofs: The numbers of unknowns of `state` and `control`, on all ranks.
        iterations: The counts `newton`, `pde_solves` and `linear`, which is that of Krylov iterations.
        seconds: The times `compile` and `solve`.
        restart: What another solve starts from.
        state: The state; with time, the final one. If `y` is a list, so are this, `adjoint` and `multiplier`.
        adjoint: The adjoint, which makes `J - F(y, u; p)` stationary; with time, the first one.
        control: With one control, the `values` of its `ControlResult`.
        postprocessed: With one control, the pointwise projection of the gradient, at the nodes.
        active_set: With one control, -1 at its lower bound, 1 at its upper bound, and else 0.
        projection: With one control, `postprocessed` with its kinks, as a UFL expression.
        multiplier: The multiplier of the state bounds; a density, positive at the upper bound.
        violation: The largest violation of the state bounds.
        controls: Each control, by name.
        terms: `misfit`, which is J, and the controls' `cost`, `smoothing` and `sparsity`.
        constraints: Each bound on an integral, by name.
        fits: One for each `PointMisfit`.
        state_range: The least and the largest dof of the state, over all its components and times.
        series: With time, `state` and `adjoint` at the ends of the steps; at fewer if `memory` is short.
            With bounds on the state also `multiplier`, which is constant on each step.
        time_error: With time, the estimated error of the states from the length of the steps, over their
            largest change since the start. None if it is not known.
        experiments: If several were solved together, the result of each, by its place or its name. The whole
            then has all controls, terms, constraints and fits, and the problem and the fields of the first.

    Example:
        >>> domain = ocp.mesh.rectangle(MPI.COMM_WORLD, level=2)
        >>> V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        >>> y, v, u = fem.Function(V), ufl.TestFunction(V), ocp.DistributedControl(domain)
        >>> F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - u.function) * v) * ufl.dx
        >>> result = ocp.solve(ocp.Problem(F, 0.5 * (y - 1) ** 2 * ufl.dx, y, u))
        >>> result.converged, round(result.terms["misfit"], 6), np.allclose(result.state.x.array, 0.5)
        (True, 0.125, True)
    """

    problem: Problem
    converged: bool
    objective: float | None
    residual: float
    history: tuple[Step, ...]
    h: float
    dofs: Mapping[str, int]
    iterations: Mapping[str, int]
    seconds: Mapping[str, float]
    restart: Start
    state: State
    adjoint: State | None = None
    control: fem.Function | None = None
    postprocessed: fem.Function | None = None
    active_set: fem.Function | None = None
    projection: ufl.core.expr.Expr | Callable[[float], ufl.core.expr.Expr] | None = None
    multiplier: State | None = None
    violation: float | None = None
    controls: Mapping[str, ControlResult] = field(default_factory=dict)
    terms: Mapping[str, float] = field(default_factory=dict)
    constraints: Mapping[str, ConstraintResult] = field(default_factory=dict)
    fits: tuple[Fit, ...] = ()
    state_range: tuple[float, float] | None = None
    series: Mapping[str, Series] = field(default_factory=NamedSeries)
    _extra_fields: Mapping[str, fem.Function] = field(default_factory=dict)
    _fingerprint: Fingerprint | None = None
    time_error: float | None = None
    experiments: Experiments["Result"] = Experiments()
    _grid: Mapping[str, Any] = field(default_factory=dict)  # As solved: a user may change `problem.time`.
    _state_parts: Sequence[Mapping[str, Any]] = ()  # The entry `state_parts` of result.json.

    def __repr__(self) -> str:
        return aligned(self._overview())

    def _repr_html_(self) -> str:
        return html_table(self._overview())

    def _overview(self) -> list[tuple[str, str]]:
        return list(overview(figures_of(self)).items())

    def shifted(self, dt: float) -> Start:
        """A start for a problem that begins later, as in receding-horizon control.

        Args:
            dt: The time of this result at which the next problem has its time 0.

        Returns:
            For `start` in `solve`: the controls from then on, continued by their last values, with the
            multipliers. The next problem may have other steps and another end.

        Raises:
            InputError: The result has no time or no control, or `dt` is not between 0 and its end.
        """
        return shifted_start(self.restart, dt)

    @property
    def fields(self) -> dict[str, fem.Function]:
        """All functions by name.

        Those of several controls are NAME, NAME_postprocessed and NAME_active_set, and those of a list
        of states are state_0, state_1 and so on.
        """
        found: dict[str, Any] = {}
        for name in _FIELDS:
            is_list = isinstance(shown := getattr(self, name), list)
            found |= {f"{name}_{k}": part for k, part in enumerate(shown)} if is_list else {name: shown}
        for name, control in self.controls.items() if len(self.controls) > 1 else ():
            found[name] = control.values
            found |= {f"{name}_{kind}": getattr(control, kind) for kind in ("postprocessed", "active_set")}
        return {name: f for name, f in found.items() if isinstance(f, fem.Function)} | dict(
            self._extra_fields
        )


def mesh_of(result: Result) -> Mesh:
    """That of the state, or the largest that a list of states lies in."""
    return as_one(result.state).function_space.mesh


def experiments_of(result: Result) -> dict[str, Result]:
    """The result of each experiment, or the lone one."""
    return dict(result.experiments.items()) or {LONE: result}


def first_experiment(result: Result) -> Result:
    return result.experiments[0] if result.experiments else result


def problems_of(result: Result) -> Named:
    return {name: part.problem for name, part in experiments_of(result).items()}


def changed_data(result: Result) -> str | None:
    """The name of something in the problem that has changed since the solve, if that is known. Collective."""
    return result._fingerprint.change() if result._fingerprint else None


def require_current(result: Result) -> None:
    if (changed := changed_data(result)) is not None:
        raise InputError(f"the result is no longer a solution of its problem, as {changed} has changed since")


def unprojected_of(control: ControlResult) -> fem.Function | None:
    """The argument of a control's `projection`."""
    return control._unprojected
