"""A result as `load_result` returns it, and where an archive keeps its controls and fits."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import dolfinx
import numpy as np
from dolfinx import fem

from ocp_dolfinx._driver.result import ConstraintResult, Fit, Result
from ocp_dolfinx._io.storage.archive import Archive

# The parts of a control, and what a result with one control calls them.
CONTROL_PARTS = {"values": "control", "postprocessed": "postprocessed", "active_set": "active_set"}


@dataclass(frozen=True, eq=False)
class StoredControl:
    """A `ControlResult` without its `projection`. `summary` is empty if the file has none."""

    values: fem.Function | np.ndarray
    postprocessed: fem.Function | np.ndarray
    active_set: fem.Function | np.ndarray
    summary: Mapping[str, float | list[float]]


@dataclass(frozen=True)
class StoredResult:
    """A result as it was stored. Entries of the record and fields are attributes too: `.objective`, `.state`.

    Attributes:
        record: The content of result.json.
        mesh: The mesh of the state.
        fields: The functions by name. Those of a control live on a submesh.
        entity_maps: For forms over `mesh` that hold functions on the submeshes.
        controls: Each control by name, with `values`, `postprocessed`, `active_set` and `summary`.
        fits: One for each `PointMisfit`.
    """

    record: dict[str, Any]
    mesh: dolfinx.mesh.Mesh
    fields: dict[str, fem.Function]
    entity_maps: list[dolfinx.mesh.EntityMap]
    controls: dict[str, StoredControl] = field(default_factory=dict)
    fits: tuple[Fit, ...] = ()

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
        for entries in (vars(self).get("record", {}), vars(self).get("fields", {}), lone):
            if name in entries:
                return entries[name]
        raise AttributeError(f"The stored result has no '{name}'.")


def control_entries(result: Result) -> dict[str, dict[str, Any]]:
    """For each part of each control the name of its field, or its numbers."""
    names = {id(function): name for name, function in result.fields.items()}

    def entry(part: fem.Function | np.ndarray) -> Any:
        return part.tolist() if isinstance(part, np.ndarray) else names[id(part)]

    return {
        name: {part: entry(getattr(control, part)) for part in CONTROL_PARTS}
        for name, control in result.controls.items()
    }


def read_controls(archive: Archive, fields: Mapping[str, fem.Function]) -> dict[str, StoredControl]:
    """A file without the entry `controls` has at most one, which is a function."""
    entries = archive.content.get("controls", {"control": CONTROL_PARTS} if "control" in fields else {})
    summaries = archive.content["record"].get("controls", {})

    def part(entry: Any) -> fem.Function | np.ndarray:
        return fields[entry] if isinstance(entry, str) else np.array(entry, dtype=float)

    return {
        name: StoredControl(**{key: part(own[key]) for key in CONTROL_PARTS}, summary=summaries.get(name, {}))
        for name, own in entries.items()
    }


def fit_tables(result: Result) -> dict[str, np.ndarray]:
    """This rank's share of the rows of each fit."""
    comm = result.state.function_space.mesh.comm
    tables = (np.column_stack([fit.points, fit.values, fit.weights, fit.fitted]) for fit in result.fits)
    return {f"fit/{k}": np.array_split(table, comm.size)[comm.rank] for k, table in enumerate(tables)}


def read_fits(archive: Archive) -> tuple[Fit, ...]:
    fits: list[Fit] = []
    while (name := f"fit/{len(fits)}") in archive:
        table = np.array(archive.table(name))
        fits.append(Fit(table[:, :-3], *table[:, -3:].T))
    return tuple(fits)
