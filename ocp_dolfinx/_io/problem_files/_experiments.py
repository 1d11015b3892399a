"""The tables [experiments.NAME]: the document of each, and which controls they share."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ocp_dolfinx._io.messages import spelling, unknown
from ocp_dolfinx._io.problem_files._document import assemble, replaced
from ocp_dolfinx._io.problem_files._kinds import word
from ocp_dolfinx._io.problem_files._lookup import (
    Settings,
    controls_of,
    data_keys,
    definitions_of,
    entry,
    pieces,
)
from ocp_dolfinx._problem.controls import checked_name
from ocp_dolfinx._problem.experiments import LONE
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.reporting import about

SECTION = "experiments"
_OF_THE_FILE = ("solver.", "uncertainty.samples", "uncertainty.seed")


class Documents(NamedTuple):
    """An experiment's `document`, the keys that --set has `changed`, and those that are its `own`."""

    document: dict[str, Any]
    changed: list[str]
    own: list[str]

    def shares(self, section: str) -> bool:
        """Whether it leaves the control of that section as the file has it."""
        return not any(key.startswith(f"{section}.") for key in self.own)


def documents_of(tables: dict[str, Any], overrides: Sequence[str]) -> dict[str, Documents]:
    """By the names of the experiments. A file without any has one, called `LONE`."""
    given = {
        name: each
        for typed in tables
        if word(typed) == SECTION
        for name, each in _checked(tables[typed]).items()
    }
    for_one: dict[str, list[str]] = {name: [] for name in given}
    for_all = []
    for override in overrides:
        first, name, rest = [*override.split(".", 2), "", ""][:3]
        if word(first) != SECTION:
            for_all.append(override)
        elif (name := spelling(name, given)) in given:
            for_one[name].append(rest)
        else:
            raise unknown("experiment", name, given)
    common, changed = assemble({k: entries for k, entries in tables.items() if word(k) != SECTION}, for_all)
    found = {}
    for name, entries in given.items():
        with about(f"{SECTION}.{name}"):
            document, written, overridden = replaced(common, entries, for_one[name])
            own = written + overridden
            for key in own:
                if key.startswith(_OF_THE_FILE):
                    raise InputError(
                        f"{key}: all experiments are solved together, so this belongs to the file"
                    )
            found[name] = Documents(document, changed + overridden, own)
    for key in changed if found else ():
        if all(key in each.own for each in found.values()):
            raise InputError(
                f"{key}: each experiment has its own, so --set has no effect; set {SECTION}.NAME.{key}"
            )
    return found or {LONE: Documents(common, changed, [])}


def _checked(entries: Any) -> dict[str, Any]:
    if not isinstance(entries, dict) or not all(isinstance(each, dict) for each in entries.values()):
        raise InputError(f"{SECTION}: needs a table of keys under each line [{SECTION}.NAME]")
    with about(SECTION):
        return {str(checked_name(name)): each for name, each in entries.items()}


def shared_controls(
    settings: Mapping[str, Settings], documents: Mapping[str, Documents]
) -> dict[str, list[str]]:
    """For each experiment, the names of its controls that are those of the file."""
    shared = {
        name: [control for control, section in controls_of(settings[name]).items() if each.shares(section)]
        for name, each in documents.items()
    }
    seen: dict[str, Any] = {}
    for name, controls in shared.items():
        for control in controls:
            section = controls_of(settings[name])[control]
            if seen.setdefault(control, meaning := _meaning(settings[name], section)) != meaning:
                raise InputError(
                    f"{SECTION}.{name}: it changes a parameter or table that [{section}] uses, but shares "
                    f"that control. Use another one, or give the experiment a key of the control, which "
                    f"makes it its own"
                )
    return shared


def _meaning(settings: Settings, section: str) -> tuple[Any, ...]:
    """A control's keys, and what their expressions mean."""
    meaning = definitions_of(settings).meaning
    keys = [key for key in data_keys(settings) if key.startswith(f"{section}.")]
    return entry(settings, section), [meaning(text) for key in keys for *_, text in pieces(settings, key)]
