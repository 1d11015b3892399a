"""From an iterate of a steady problem to the entries of its result."""

from typing import Any

from ocp_dolfinx._controls.unknown import Unknown
from ocp_dolfinx._driver.discrete import DiscreteProblem
from ocp_dolfinx._driver.postprocessing import PointwiseGradient, control_result, has_pointwise_gradient
from ocp_dolfinx._driver.result import Start
from ocp_dolfinx._driver.settings import fit_of
from ocp_dolfinx._driver.start import restart_name, restart_values
from ocp_dolfinx._driver.unknowns import Outcome
from ocp_dolfinx._ufl.blocks import as_shown


def steady_entries(
    discrete: DiscreteProblem, outcome: Outcome, is_shown: bool, is_done: bool
) -> dict[str, Any]:
    """A result's `misfit` and `restart`, and if it `is_shown` its controls, fits and multiplier."""
    assembler, point = discrete.assembler, outcome.evaluation.point
    if is_done:
        discrete.model.system.destroy()  # The postprocessing needs its memory.
    entries = {
        "misfit": sum(term.value(point) for term in discrete.model.misfit),
        "restart": _restart(discrete, outcome),
    }
    if not is_shown:
        return entries
    lagrangian = discrete.lagrangian(outcome.multipliers)

    def gradient(unknown: Unknown) -> Any:
        if (
            not unknown.is_field
            or unknown.is_variational
            or not has_pointwise_gradient(discrete, unknown, lagrangian)
        ):
            return None
        pointwise = PointwiseGradient(discrete, unknown, lagrangian)
        return pointwise.space, pointwise(point)

    pairs = zip(discrete.unknowns, outcome.controls, strict=True)
    entries["controls"] = {own.name: control_result(*found, gradient(own)) for own, found in pairs}
    entries["fits"] = tuple(
        fit_of(term.misfit, term.rows, term.fitted(point), assembler.comm) for term in discrete.point_terms
    )
    if bounded := outcome.bounded:
        entries["multiplier"] = as_shown(assembler.function(bounded.penalty * bounded.excess, "multiplier"))
    return entries


def _restart(discrete: DiscreteProblem, outcome: Outcome) -> Start:
    assembler, point = discrete.assembler, outcome.evaluation.point
    fields = {name: assembler.function(getattr(point, name), name) for name in ("state", "adjoint")}
    scalars: dict[str, float] = {}
    for own, (unknown, pieces) in zip(discrete.problem.controls, outcome.controls, strict=True):
        values = restart_values(unknown, pieces)
        if unknown.is_field:
            name = restart_name(assembler.problem.controls, own)
            fields[name] = unknown.function(values, name)
        else:
            numbers = unknown.space.shared(values).tolist()
            scalars |= {f"parameter:{own}:{k}": value for k, value in enumerate(numbers)}
    return Start(fields, scalars)
