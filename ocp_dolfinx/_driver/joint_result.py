"""The result of several experiments, from those of each."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ocp_dolfinx._driver.result import ControlResult, Experiments, Result, joint_start
from ocp_dolfinx._problem.experiments import joint_controls

_OWN_TERMS = ("cost", "smoothing", "sparsity")


def lone_control_entries(controls: Mapping[str, ControlResult]) -> dict[str, Any]:
    """The fields of a `Result` that show its control if it has just one."""
    only = next(iter(controls.values())) if len(controls) == 1 else None
    parts = {"control": "values"} | {name: name for name in ("postprocessed", "active_set", "projection")}
    return {name: getattr(only, part, None) for name, part in parts.items()}


def joint_result(parts: Mapping[str, Result], constraint_names: Sequence[str], control_dofs: int) -> Result:
    results, owners = list(parts.values()), joint_controls({k: part.problem for k, part in parts.items()})
    controls = {
        name: parts[where].controls[own]
        for name, ((where, own), *_) in owners.items()
        if parts[where].controls
    }
    terms = {name: sum(control.terms[name] for control in controls.values()) for name in _OWN_TERMS}
    terms = {"misfit": sum(part.terms["misfit"] for part in results)} | terms
    constraints = [each for part in results for each in part.constraints.values()]
    counts = {key: sum(part.iterations[key] for part in results) for key in ("pde_solves", "linear")}
    first, lows_and_highs = results[0], np.array([part.state_range for part in results])

    def largest(name: str) -> Any:
        return max((value for part in results if (value := getattr(part, name)) is not None), default=None)

    return replace(
        first,
        **lone_control_entries(controls),
        **{name: largest(name) for name in ("h", "violation", "time_error")},
        objective=sum(terms.values()),
        terms=terms,
        controls=controls,
        constraints=dict(zip(constraint_names, constraints, strict=True)),
        fits=tuple(fit for part in results for fit in part.fits),
        state_range=(float(lows_and_highs.min()), float(lows_and_highs.max())),
        _state_parts=(),
        dofs={"state": sum(part.dofs["state"] for part in results), "control": control_dofs},
        iterations={**first.iterations, **counts},
        seconds=results[-1].seconds,
        restart=joint_start({name: part.restart for name, part in parts.items()}),
        experiments=Experiments.of(parts),
    )
