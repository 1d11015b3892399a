"""The measurements of a problem file as terms, and what its section [uncertainty] asks for."""

from typing import Any, NamedTuple

import numpy as np
import ufl

from ocp_dolfinx._io.data._measurements import points_in, require_one_time
from ocp_dolfinx._io.problem_files._data import Data
from ocp_dolfinx._io.problem_files._forms import Forms
from ocp_dolfinx._io.problem_files._keys import INTEGRALS, POINTS, READING
from ocp_dolfinx._io.problem_files._lookup import entry
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._problem.terms import PointMisfit
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.reporting import about


def point_misfits(data: Data, forms: Forms) -> list[PointMisfit]:
    """One for all sensors that read the same expression."""
    measured, keys = data.inputs.measurements, entry(data.settings, POINTS)
    if measured is None:
        return []
    with about(POINTS), about(str(measured.path)):
        if data.time is None:
            require_one_time(measured)
        elif measured.times is None:
            raise InputError(
                "has no column t or time, but in a problem with time each measurement needs its time; the "
                "key time names another column"
            )
        points = points_in(measured, data.domain.mesh.geometry.dim)
    names = np.full(len(points), "") if measured.names is None else measured.names
    sigma = keys.get("sigma")
    sigmas = np.vectorize(sigma.get)(names) if isinstance(sigma, dict) else sigma
    groups = {piece.key.removeprefix(READING)[1:]: forms.expression(piece) for piece in data[READING]}
    group_of_row, groups = np.where(np.isin(names, list(groups)), names, ""), {"": data.state} | groups

    def misfit(expression: Any, rows: np.ndarray) -> PointMisfit:
        return PointMisfit(
            expression,
            points[rows],
            measured.values[rows],
            measured.weights[rows],
            times=measured.times[rows] if data.time and measured.times is not None else None,
            sigma=sigmas[rows] if isinstance(sigmas, np.ndarray) else sigmas,
            loss=keys.get("loss", "squares"),
            sensors={name: point for name, point in measured.sensors.items() if name in names[rows]},
            _describe_row=lambda k: (
                f"{POINTS}: {measured.path}: row {measured.rows[rows[k]]} {names[rows[k]]}".strip()
            ),
        )

    chosen = ((expression, np.flatnonzero(group_of_row == name)) for name, expression in groups.items())
    return [misfit(expression, rows) for expression, rows in chosen if len(rows)]


class Questions(NamedTuple):
    """The `integrals` that get error bars, and the keywords of `rank_sensors` for the named `sensors`."""

    integrals: dict[str, ufl.Form]
    sensors: list[str]
    candidates: dict[str, Any]


def questions(data: Data, problem: Problem) -> Questions:
    """`data` are those that the problem was built from."""
    forms = Forms(data, {name: control.function for name, control in problem.controls.items()})
    pieces = {piece.key.removeprefix(f"{INTEGRALS}."): piece for piece in data[INTEGRALS]}
    integrals = {name: forms.integral(forms.expression(piece), piece.place) for name, piece in pieces.items()}
    asked, measured = data.settings.get("uncertainty", {}), data.inputs.measurements
    if not (sensors := asked.get("sensors")):
        return Questions(integrals, [], {})
    whole = [forms.expression(piece) for piece in data[READING] if piece.key == READING]
    candidates = {
        "expression": whole[0] if whole else data.state,
        "points": (entry(data.settings, f"{POINTS}.scale") or 1.0) * np.array(list(sensors.values())),
        "sigma": asked.get("sigma") or entry(data.settings, f"{POINTS}.sigma"),
        "times": None,
    }
    if data.time is not None:
        candidates["times"] = (
            data.time.times if measured is None or measured.times is None else np.unique(measured.times)
        )
    return Questions(integrals, list(sensors), candidates)
