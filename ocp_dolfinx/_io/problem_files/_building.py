"""The data of a problem file to a `Problem`: its controls, its objective and its constraints."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ocp_dolfinx._driver.nested import solve
from ocp_dolfinx._fem.hp import HpElements
from ocp_dolfinx._io.messages import blame
from ocp_dolfinx._io.problem_files._data import Data, Piece
from ocp_dolfinx._io.problem_files._doubts import warn_of_data
from ocp_dolfinx._io.problem_files._finite import check_data, stage_times
from ocp_dolfinx._io.problem_files._forms import CONTROL_TERMS, Forms
from ocp_dolfinx._io.problem_files._lookup import Settings, controls_of, entry, keys_by_control, keys_using
from ocp_dolfinx._io.problem_files._nodal import condition, set_at_nodes, with_parameters, zero_condition
from ocp_dolfinx._io.problem_files._readings import point_misfits
from ocp_dolfinx._io.problem_files._time_settings import rate_of
from ocp_dolfinx._pointwise.interpolation import interpolate
from ocp_dolfinx._problem.controls import Control
from ocp_dolfinx._problem.dirichlet import DirichletControl
from ocp_dolfinx._problem.field_controls import BoundaryControl, DistributedControl
from ocp_dolfinx._problem.guests import GuestParameter
from ocp_dolfinx._problem.initial import InitialControl
from ocp_dolfinx._problem.matern import Matern
from ocp_dolfinx._problem.parameters import ParameterControl
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._problem.terms import IntegralBound
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.private_api import same
from ocp_dolfinx._runtime.reporting import about
from ocp_dolfinx.mesh import Domain

# Words in the messages of a control, and its keys that they point to.
_BLAMED = {
    "crossed bounds": "{0}.lower and {0}.upper",
    "bound lower": "{0}.lower",
    "bound upper": "{0}.upper",
    "prior": "{0}.prior",
    "smoothing": "{0}.smoothing",
}
_OPTIONS = ("cost", "smoothing", "time_smoothing", "sparsity", "steady", "discretization", "names", "norm")


def new_state(settings: Settings, domain: Domain) -> fem.Function:
    degree = settings["state"]["degree"]
    space = fem.functionspace(domain.mesh, ("Lagrange", 1 if degree == "hp" else degree))
    return fem.Function(space, name="state")


def build_problem(data: Data, solver: dict[str, Any], shared: Mapping[str, Control]) -> Problem:
    """The `Problem` of a file. Collective. `solver` has the keywords of the solve for a target state.

    The `shared` controls are those of an earlier experiment.
    """
    y, state = data.state, data.settings["state"]
    for piece in data["state.start"]:
        set_at_nodes(data, y, piece)
    initial = _start_time(data)
    check_data(data)
    warn_of_data(data)
    elements = HpElements(state["slope"]) if state["degree"] == "hp" else None
    controls = {
        name: _adopted(data, shared[name]) if name in shared else _control(data, name)
        for name in data.controls
    }
    forms = Forms(data, {name: control.function for name, control in controls.items()})
    F, bcs = forms.state_equation(), _conditions(data, forms)
    for piece in data["time.initial"]:
        if data.controls_in(piece.names):
            initial = with_parameters(data, piece, forms, np.arange(len(y.x.array)))
    in_time: dict[str, Any] = (
        {"time": data.time, "mass": forms.mass(), "initial": initial} if data.time else {}
    )
    if not controls:
        return Problem(F, None, y, None, bcs=bcs, elements=elements, **in_time)
    for name, control in controls.items():
        if term := CONTROL_TERMS.get(_kind(data, name)):
            F += forms.term(term, control.function, data.control_places[name])

    targets = [forms.expression(piece) for piece in data["objective.target"]]
    if "target_control" in data.settings["objective"]:
        targets = [solve(_target_problem(data, elements), **solver).state]
    J = sum(forms.integral(0.5 * (y - target) ** 2, data.observed) for target in targets)
    J += forms.terms("objective.boundary_weight", lambda weight, y, v: weight * y)
    if misfits := point_misfits(data, forms):
        J = [J, *misfits] if isinstance(J, ufl.Form) else misfits
    for piece in data["objective.final_target"]:
        in_time["final"] = forms.integral(0.5 * (y - forms.expression(piece)) ** 2, data.observed)

    return Problem(
        F,
        None if isinstance(J, int) else J,
        y,
        controls["control"] if "control" in data.settings else list(controls.values()),
        bcs=bcs,
        elements=elements,
        constraints=[_constraint(data, forms, name) for name in data.settings.get("constraints", {})],
        **{f"state_{key}": _value(piece) for key in ("lower", "upper") for piece in data[f"state.{key}"]},
        **in_time,
    )


def _conditions(data: Data, forms: Forms) -> list[fem.DirichletBC]:
    """Where parts meet, the later condition holds."""
    return [condition(data, piece, forms) for piece in data["state.dirichlet"]]


def _adopted(data: Data, control: Control) -> Control:
    """An earlier experiment's control, for use in this one."""
    if same(control.domain.mesh, data.domain.mesh):
        return control
    if not isinstance(control, ParameterControl):
        raise InputError(
            f"the control {control.name} is a function, so only experiments on one mesh can share it; a key "
            f"of its section in this experiment would make it its own"
        )
    return GuestParameter(control, data.domain)


def _start_time(data: Data) -> fem.Function | None:
    """Give time.initial. The state is left at its first value, and t at the first time that data need."""
    if data.time is None:
        return None
    data.time.t.value = 0.0
    for piece in data["time.initial"]:
        set_at_nodes(data, data.state, piece)
    initial = data.state.copy() if data["time.initial"] else None
    for name in data.controls:
        if _kind(data, name) == "initial":
            interpolate(data.state, data.start_of(name), "the start of the initial value")
    data.time.t.value = stage_times(data.time)[0]
    return initial


def _kind(data: Data, name: str) -> str:
    return entry(data.settings, controls_of(data.settings)[name])["kind"]


def _value(piece: Piece) -> Any:
    return piece.symbol if piece.number is None else piece.number


def _control(data: Data, name: str) -> Control:
    section, place = controls_of(data.settings)[name], data.control_places[name]
    keys = entry(data.settings, section)
    options = {key: keys[key] for key in _OPTIONS if key in keys}
    options |= {
        key: _value(piece)
        for key in ("lower", "upper", "prior", "previous")
        for piece in data[f"{section}.{key}"]
    }
    if rate := rate_of(keys):
        options["rate"] = rate
    if "covariance" in keys:
        options["covariance"] = Matern(**keys["covariance"])
    if "components" in keys:
        options["shape"] = (keys["components"],)
    if keys["kind"] == "parameter":
        make: Callable[..., Control] = ParameterControl
    elif keys["kind"] == "initial":
        make = partial(InitialControl, space=data.state.function_space)
    elif keys["kind"] == "dirichlet":
        make = partial(DirichletControl, space=data.state.function_space, on=place.on)
    else:
        make = partial(BoundaryControl if place.on_boundary else DistributedControl, on=place.on)
    with about(lambda message: (blame(_BLAMED, message) or "{0}").format(section)):
        control = make(place.domain, name=name, **options)
    for piece in data[f"{section}.start"]:
        _set_start(control, piece)
    return control


def _set_start(control: Control, piece: Piece) -> None:
    space = control.layout.space
    if isinstance(control, ParameterControl):
        parts = [_value(piece)]
    else:
        parts = [piece.symbol[at] for at in np.ndindex(control.shape)]
    values = np.column_stack([space.interpolate(piece.key, part) for part in parts])
    control.function.x.array[: values.size] = values.ravel()
    control.function.x.scatter_forward()


def _target_problem(data: Data, elements: HpElements | None) -> Problem:
    """The state equation for the controls of objective.target_control."""
    keys, y = keys_by_control(data.settings, "objective.target_control"), data.state
    values = {
        name: y if _kind(data, name) == "dirichlet" else data.whole(key)
        for name, key in keys.items()
        if keys_using(data.settings, name)
    }
    forms = Forms(data, values)
    controlled: list[fem.DirichletBC] = []
    F = forms.state_equation()
    for name in data.controls:
        key = keys[name]
        if term := CONTROL_TERMS.get(_kind(data, name)):
            F += forms.terms(key, term)
        elif _kind(data, name) == "dirichlet":
            # An earlier control holds where two meet, and so its conditions come later.
            own = [condition(data, piece, forms) for piece in data[key]]
            controlled = [zero_condition(data.control_places[name], y.function_space), *own, *controlled]
    target = fem.Function(y.function_space, name="target")
    target.x.array[:] = y.x.array
    return Problem(
        ufl.replace(F, {y: target}),
        None,
        target,
        None,
        bcs=[*controlled, *_conditions(data, forms)],
        elements=elements,
    )


def _constraint(data: Data, forms: Forms, name: str) -> IntegralBound:
    keys, pieces = data.settings["constraints"][name], data[f"constraints.{name}.integrand"]
    form = sum(forms.integral(forms.expression(piece), piece.place) for piece in pieces)
    return IntegralBound(form, lower=keys.get("lower"), upper=keys.get("upper"), name=name)
