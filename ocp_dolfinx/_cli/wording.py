"""The text of the command line's progress lines, listings and warnings."""

import math
from typing import Any

import numpy as np

from ocp_dolfinx._driver.overview import aligned, span
from ocp_dolfinx._driver.result import Step
from ocp_dolfinx._io.storage.checkpoints import cell_count
from ocp_dolfinx._problem.losses import OUTLIER, is_bad_fit
from ocp_dolfinx._runtime.reporting import point_text
from ocp_dolfinx.mesh import Domain
from ocp_dolfinx.mesh._survey import Part

_PRINTED_AS_ZERO = 1e-12  # A coordinate below this share of the mesh's extent is printed as 0.


def mesh(name: str, domain: Domain) -> str:
    ranks = domain.mesh.comm.size
    return (
        f"{name}: level {domain.level}, {cell_count(domain.mesh):,} cells on {ranks} rank{'s' * (ranks > 1)}"
    )


def corners(domain: Domain) -> list[str]:
    lines = []
    for corner in domain.corners:
        place = f"corner at {point_text(corner.position)}"
        if corner.end is not None:
            place = f"edge from {point_text(corner.position)} to {point_text(corner.end)}"
        lines.append(
            f"{place}: angle {math.degrees(corner.angle):.4g} degrees, exponent {corner.exponent:.3g}, "
            f"grading {corner.grading:.3g} within radius {corner.radius:.3g}"
        )
    return lines or ["no corner needs grading"]


def step(step: Step) -> str:
    return (
        f"level {step.level}  step {step.iteration:2}  objective {step.objective:<14.10g}  "
        f"residual {step.residual:.1e}  active {step.active:4.0%}  cg {step.cg_iterations}"
        + (f"  by {step.method}" if step.method else "")
    )


def finished(counter: str, record: dict[str, Any]) -> str:
    estimate = "" if record.get("estimate") is None else f", estimate {record['estimate']:.2e}"
    return f"{counter} {record[counter]} done: {record['dofs']['state']:,} unknowns{estimate}"


def survey(size: dict[str, Any], parts: list[Part]) -> str:
    """The size of a mesh, and a table of its parts."""
    dim, extent = size["dimension"], np.array(size["extent"])
    facts = [
        ("cells", f"{size['cells']:,} ({size['cell_type']}) on level {size['level']}"),
        ("vertices", f"{size['vertices']:,}"),
        ("diameters", span(*size["diameters"])),
        ("extent", ", ".join(f"x{k} {span(*ends)}" for k, ends in enumerate(extent, 1))),
        (("length", "area", "volume")[dim - 1], f"{size['volume']:.6g}"),
    ]
    rows = [("part", "dimension", "measure", "made of", "centre")]
    for part in parts:
        outer = part.count - part.inner_count
        counts = (
            {"cell": outer}
            if part.dimension == dim
            else {"boundary facet": outer, "inner facet": part.inner_count}
        )
        made_of = ", ".join(f"{count:,} {kind}{'s' * (count > 1)}" for kind, count in counts.items() if count)
        is_round_off = np.abs(part.centre) < _PRINTED_AS_ZERO * np.abs(extent).max()
        centre = point_text(np.where(is_round_off, 0, part.centre)) if part.count else ""
        names = "".join(sign if sign.isprintable() else " " for sign in ", ".join(part.names))
        rows.append((names, str(part.dimension), f"{part.measure:.6g}", made_of or "nothing", centre))
    return aligned(facts) + "\n" + aligned(rows)


def bad_fits(record: dict[str, Any]) -> list[str]:
    """Converged does not mean a good fit. Error bars have a sharper test of their own."""
    return [
        f"warning: the result misses {fit['outliers']:,} of {fit['readings']:,} readings by over {OUTLIER:g} "
        "sigma. The noise is larger, the model or a unit is wrong, a bound or a cost holds the fit back, or "
        "the minimum is a local one."
        for fit in record.get("fits", ())
        if is_bad_fit(fit["outliers"], fit["readings"])
    ]
