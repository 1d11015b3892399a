"""The lines that people read."""

import math
from typing import Any

from ocp_dolfinx._driver.result import Step
from ocp_dolfinx._io.storage.checkpoints import cell_count
from ocp_dolfinx.mesh import Domain

_FIGURES = {
    "objective": ".12g",
    "residual": ".2e",
    "violation": ".2e",
    "smallest_eigenvalue": ".6g",
    "h": ".6g",
}


def mesh(name: str, domain: Domain) -> str:
    ranks = domain.mesh.comm.size
    return (
        f"{name}: level {domain.level}, {cell_count(domain.mesh):,} cells on {ranks} rank{'s' * (ranks > 1)}"
    )


def corners(domain: Domain) -> list[str]:
    def point(x: Any) -> str:
        return f"({', '.join(f'{value:.6g}' for value in x)})"

    lines = []
    for corner in domain.corners:
        place = f"corner at {point(corner.position)}"
        if corner.end is not None:
            place = f"edge from {point(corner.position)} to {point(corner.end)}"
        lines.append(
            f"{place}: angle {math.degrees(corner.angle):.4g} degrees, exponent {corner.exponent:.3g}, "
            f"grading {corner.grading:.3g} within radius {corner.radius:.3g}"
        )
    return lines or ["no corner needs grading"]


def step(step: Step) -> str:
    return (
        f"level {step.level}  step {step.iteration:2}  objective {step.objective:<14.10g}  "
        f"residual {step.residual:.1e}  active {step.active:4.0%}  cg {step.cg_iterations}"
    )


def finished(counter: str, record: dict[str, Any]) -> str:
    estimate = "" if record.get("estimate") is None else f", estimate {record['estimate']:.2e}"
    return f"{counter} {record[counter]} done: {record['dofs']['state']:,} unknowns{estimate}"


def summary(record: dict[str, Any]) -> str:
    """The main entries of a record, one a line."""

    def listed(entries: dict[str, Any], style: str) -> str:
        return ", ".join(f"{name} {value:{style}}" for name, value in entries.items() if value is not None)

    rows = {
        "converged": "yes" if record["converged"] else "no",
        **{
            name: f"{record[name]:{style}}"
            for name, style in _FIGURES.items()
            if record.get(name) is not None
        },
        "dofs": listed(record["dofs"], "d"),
        "iterations": listed(record["iterations"], "d"),
        **{f"error {name}": f"{value:.4e}" for name, value in record["errors"].items() if value is not None},
        "seconds": listed(record["seconds"], ".2f"),
    }
    width = max(map(len, rows))
    return "".join(f"{name:{width}}  {text}\n" for name, text in rows.items())
