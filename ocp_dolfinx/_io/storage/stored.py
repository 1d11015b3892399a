"""A result as `load_result` returns it, and where an archive keeps its controls and fits."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import dolfinx
import numpy as np
from dolfinx import fem

from ocp_dolfinx._driver.overview import summary
from ocp_dolfinx._driver.result import (
    ConstraintResult,
    ControlValues,
    Experiments,
    Fit,
    Result,
    Start,
    mesh_of,
    shifted_start,
)
from ocp_dolfinx._driver.series import Series
from ocp_dolfinx._io.storage.archive import Archive, own_share
from ocp_dolfinx._ufl.blocks import State

# The parts of a control, and what a result with one control calls them.
CONTROL_PARTS = {"values": "control", "postprocessed": "postprocessed", "active_set": "active_set"}
SERIES = "series/"  # What the archive puts before the names in `Result.series`.


@dataclass(frozen=True, eq=False)
class StoredControl:
    """One control of a stored result: a `ControlResult` without its `projection` and `terms`.

    Attributes:
        values: The discrete control.
        postprocessed: The pointwise projection of the gradient, at the nodes.
        active_set: -1 at the lower bound, 1 at the upper bound, else 0.
        summary: As in a `ControlResult`; empty if the file has none.
    """

    values: ControlValues
    postprocessed: ControlValues
    active_set: ControlValues
    summary: Mapping[str, float | list[float]]


@dataclass(frozen=True, repr=False)
class StoredResult:
    """A result as it was stored. Entries of the record and fields are attributes too: `.objective`, `.state`.

    Attributes:
        record: The content of result.json.
        mesh: The mesh of the state.
        fields: The functions by name. Those of a control live on a submesh.
        entity_maps: For forms over `mesh` that hold functions on the submeshes.
        controls: Each control by name, with `values`, `postprocessed`, `active_set` and `summary`.
        fits: One for each `PointMisfit`.
        series: With time, the `Series` of `state` and `adjoint`; for a mixed state `state_0` and so on.
        restart: What a solve starts from, if it gets this result as `start`.
        experiments: If several were solved together, each by its place or its name.
    """

    record: dict[str, Any]
    mesh: dolfinx.mesh.Mesh
    fields: dict[str, fem.Function]
    entity_maps: list[dolfinx.mesh.EntityMap]
    controls: dict[str, StoredControl] = field(default_factory=dict)
    fits: tuple[Fit, ...] = ()
    series: dict[str, Series] = field(default_factory=dict)
    restart: Start = field(default_factory=lambda: Start({}))
    experiments: Experiments["StoredResult"] = Experiments()
    _lists: dict[str, State] = field(default_factory=dict)

    def __repr__(self) -> str:
        return summary(self.record)

    def shifted(self, dt: float) -> Start:
        """A start for a problem that begins later, as from `Result.shifted`.

        Args:
            dt: The time of this result at which the next problem has its time 0.

        Returns:
            For `start` in `solve`: the controls from then on, continued by their last values.

        Raises:
            InputError: The result has no time or no control, or `dt` is not one of its times.
        """
        return shifted_start(self.restart, dt)

    @property
    def terms(self) -> dict[str, float]:
        """The parts of the objective; empty if the file has none."""
        return self.record.get("terms", {})

    @property
    def constraints(self) -> dict[str, ConstraintResult]:
        """Each bound on an integral, by name."""
        stored = self.record.get("constraints", {})
        return {name: ConstraintResult(row["value"], row["multiplier"]) for name, row in stored.items()}

    def __getattr__(self, name: str) -> Any:
        controls = vars(self).get("controls", {})
        lone = {
            alias: getattr(only, part)
            for only in (controls.values() if len(controls) == 1 else ())
            for part, alias in CONTROL_PARTS.items()
        }
        # The record comes first, since a control may have the name of one of its keys, such as h.
        for entries in (
            vars(self).get("record", {}),
            vars(self).get("fields", {}),
            vars(self).get("_lists", {}),
            lone,
        ):
            if name in entries:
                return entries[name]
        raise AttributeError(f"The stored result has no '{name}'.")


def field_name(result: Result, control: str, part: str) -> str:
    """What `Result.fields` calls a part of a control, if that is a function."""
    if len(result.controls) == 1:
        return CONTROL_PARTS[part]
    return control if part == "values" else f"{control}_{part}"


def control_entries(result: Result) -> dict[str, dict[str, Any]]:
    """For each part of each control the name of its field or series, or its numbers."""

    def entry(name: str, part: str) -> Any:
        values = getattr(result.controls[name], part)
        return values.tolist() if isinstance(values, np.ndarray) else field_name(result, name, part)

    return {name: {part: entry(name, part) for part in CONTROL_PARTS} for name in result.controls}


def named_series(result: Result) -> dict[str, Series]:
    """All that vary in time, by their names in the archive."""
    found = {SERIES + name: series for name, series in result.series.items()}
    for name, control in result.controls.items():
        if isinstance(control.values, Series):
            found |= {field_name(result, name, part): getattr(control, part) for part in CONTROL_PARTS}
    return found


def read_controls(archive: Archive, fields: Mapping[str, fem.Function | Series]) -> dict[str, StoredControl]:
    """A file without the entry `controls` has at most one, which is a function."""
    entries = archive.content.get("controls", {"control": CONTROL_PARTS} if "control" in fields else {})
    summaries = archive.content["record"].get("controls", {})

    def part(entry: Any) -> ControlValues:
        return fields[entry] if isinstance(entry, str) else np.array(entry, dtype=float)

    return {
        name: StoredControl(**{key: part(own[key]) for key in CONTROL_PARTS}, summary=summaries.get(name, {}))
        for name, own in entries.items()
    }


def fit_tables(result: Result) -> dict[str, np.ndarray]:
    """This rank's share of the rows of each fit."""
    tables = {}
    for k, fit in enumerate(result.fits):
        tables[f"fit/{k}"] = np.column_stack([fit.points, fit.values, fit.weights, fit.fitted])
        if fit.times is not None:
            tables[f"fit/{k}/times"] = fit.times[:, None]
    return {name: own_share(mesh_of(result).comm, table) for name, table in tables.items()}


def read_fits(archive: Archive) -> tuple[Fit, ...]:
    fits, described = list[Fit](), archive.content.get("fits")
    while (name := f"fit/{len(fits)}") in archive:
        table = np.array(archive.table(name))
        times = np.array(archive.table(f"{name}/times")[:, 0]) if f"{name}/times" in archive else None
        values, weights, fitted = table[:, -3:].T
        fits.append(
            Fit(table[:, :-3], values, weights, fitted, times, **(described[len(fits)] if described else {}))
        )
    return tuple(fits)
