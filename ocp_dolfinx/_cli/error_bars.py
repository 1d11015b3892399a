"""What `solve --uncertainty` adds to a record and to a folder."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from ocp_dolfinx._driver.record import plain
from ocp_dolfinx._driver.result import ControlValues
from ocp_dolfinx._io.problem_files._readings import Questions
from ocp_dolfinx._io.storage.atomic import Staging
from ocp_dolfinx._io.storage.exports import Writer
from ocp_dolfinx._io.storage.paraview import write_vtu
from ocp_dolfinx._io.storage.spreadsheets import write_control
from ocp_dolfinx._runtime.reporting import about
from ocp_dolfinx._uncertainty.laplace import Uncertainty, std_figures


def wants_error_bars(settings: dict[str, Any]) -> bool:
    return any("uncertainty" in each for each in (settings, *settings.get("experiments", {}).values()))


def with_error_bars(
    record: dict[str, Any], found: Uncertainty, asked: Mapping[str, Questions]
) -> dict[str, Any]:
    """`asked` has what the problem file wants to know of each experiment. Collective."""
    integrals, gains = {}, dict[str, float]()
    for where, (forms, sensors, candidates) in asked.items():
        suffix, experiment = f"-{where}" * (len(asked) > 1), where or None
        for name, form in forms.items():
            value, spread = found.estimate(form, experiment=experiment)
            integrals[name + suffix] = {"value": value, "std": spread}
        if sensors:
            with about("uncertainty.sensors"):
                ranked = found.rank_sensors(**candidates, experiment=experiment)
            gains |= {name + suffix: gain for name, gain in zip(sensors, ranked, strict=True)}
    entries = {
        name: getattr(found, name)
        for name in ("names", "covariance", "correlation", "eigenvalues", "warnings")
    }
    controls = {name: record["controls"][name] | figures for name, figures in std_figures(found).items()}
    return plain(
        record | {"controls": controls, "uncertainty": entries | {"integrals": integrals, "sensors": gains}}
    )


def error_bar_files(found: Uncertainty, asked: dict[str, Any]) -> dict[str, Writer]:
    """`asked` is the section [uncertainty]. Collective."""
    stems = {f"std-{name}": (name, values) for name, values in found.std.items()}
    samples = found.sample(asked["samples"], asked.get("seed", 0)) if "samples" in asked else []
    for number, sample in enumerate(samples, start=1):
        stems |= {
            f"samples/{name}-{number}": (name, own)
            for name, own in sample.items()
            if not isinstance(own, np.ndarray)
        }
    files: dict[str, Writer] = {
        f"{stem}.csv": partial(write_control, control=own) for stem, (_, own) in stems.items()
    }
    for stem, (name, own) in stems.items():
        if isinstance(own, fem.Function):
            files[f"{stem}.vtu"] = partial(write_vtu, name=name, function=own)
    if found.names:
        values = _parameters({name: control.values for name, control in found.result.controls.items()})
        rows = list(zip(found.names, values, _parameters(found.std), strict=True))
        files["parameters.csv"] = partial(_write_rows, [("name", "value", "std"), *rows])
    if found.names and samples:
        files["samples/parameters.csv"] = partial(_write_rows, [found.names, *map(_parameters, samples)])
    return files


def _parameters(controls: Mapping[str, ControlValues]) -> list[float]:
    return [
        number for own in controls.values() if isinstance(own, np.ndarray) for number in own.ravel().tolist()
    ]


def _write_rows(rows: Sequence[Sequence[Any]], staging: Staging, path: Path) -> None:
    """A name has letters, digits, hyphens and brackets alone, and begins with no sign: it needs no quotes."""
    staging.write_text(path, "".join(",".join(map(str, row)) + "\n" for row in rows))
