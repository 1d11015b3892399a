"""Whether files from an earlier run belong to the problem at hand."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ocp_dolfinx._cli.loading import LoadedFile
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.inputs import first_changed
from ocp_dolfinx._runtime.parallel import on_root


def identity(file: LoadedFile, command: str) -> dict[str, Any]:
    """The entries of a record that say what was solved."""
    entries = {"command": command, "name": file.name, "problem": json.loads(json.dumps(file.settings))}
    return entries | file.digests()


def require_same_problem(path: Path, stored: dict[str, Any], ours: dict[str, Any], file: LoadedFile) -> None:
    """Refuse a record of another problem. Solver settings may change, and files may move. Collective."""
    change = _first_change(dict(_defining(stored)), dict(_defining(ours)))
    # Files with tags do not concern a run that was stored without any.
    if not change and stored.get("tags_sha256") not in (None, ours.get("tags_sha256")):
        change = "the mesh file has changed, or one with its tags"
    if not change and (
        name := on_root(file.comm, lambda: first_changed(file.input_folder, stored.get("inputs", {})))
    ):
        change = f"the file {name}, which the run has read, has changed or is gone"
    if change:
        raise InputError(
            f"--resume: {path} belongs to another problem: {change}. "
            "Restore that, choose another folder, or start afresh with --overwrite."
        )


def _first_change(before: dict[str, Any], now: dict[str, Any]) -> str | None:
    for key in [*now, *before]:
        if before.get(key) != now.get(key):
            if key.endswith("_sha256"):
                return f"the {key.removesuffix('_sha256')} file has changed"
            was, is_now = (
                "not set" if side.get(key) is None else json.dumps(side[key]) for side in (before, now)
            )
            return f"{key} was {was} and is now {is_now}"
    return None


def _defining(record: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """The name and value of each entry that a resumed run must share with the stored one."""
    yield "the command", record.get("command")
    yield "--vary", record.get("vary")
    yield "model_sha256", record.get("model_sha256")
    free = {"mesh.file", "mesh.tags", "time.memory"} | (
        {"mesh.level"} if record.get("command") == "study" else set()
    )
    for section, entries in record.get("problem", {}).items():
        if section == "experiments":
            for name, own in entries.items():
                yield from (
                    (f"experiments.{name}.{key}", value) for key, value in _defining({"problem": own})
                )
            continue
        if section in ("controls", "constraints"):
            entries = {f"{name}.{key}": table[key] for name, table in entries.items() for key in table}
        for key, value in entries.items() if section not in ("solver", "uncertainty") else ():
            if f"{section}.{key}" not in free:
                yield f"{section}.{key}", value
    yield "--reference-level", record.get("reference_level")
    yield "mesh_sha256", record.get("mesh_sha256")
    yield "data_sha256", record.get("data_sha256")
