"""From an iterate of a steady problem to the entries of its result."""

from typing import Any

from ocp_dolfinx._controls.unknown import Unknown
from ocp_dolfinx._driver.discrete import DiscreteProblem
from ocp_dolfinx._driver.postprocessing import PointwiseGradient, control_result, has_pointwise_gradient
from ocp_dolfinx._driver.result import Start
from ocp_dolfinx._driver.settings import fit_of
from ocp_dolfinx._driver.start import restart_name, restart_values
from ocp_dolfinx._optimize.normal_map import Iterate


def steady_entries(
    discrete: DiscreteProblem, iterate: Iterate, is_shown: bool, is_done: bool
) -> dict[str, Any]:
    """A result's `misfit` and `restart`, and if it `is_shown` its controls, fits and multiplier."""
    assembler, evaluation = discrete.assembler, iterate.evaluation
    if is_done:
        discrete.model.system.destroy()  # The postprocessing needs its memory.
    pieces = discrete.pieces_of(iterate.projection)
    point = evaluation.lagrangian.point
    entries = {
        "misfit": sum(term.value(point) for term in discrete.model.misfit),
        "restart": _restart(discrete, iterate),
    }
    if not is_shown:
        return entries
    lagrangian = discrete.lagrangian(evaluation.outer.slope)

    def gradient(unknown: Unknown) -> Any:
        if (
            not unknown.is_field
            or unknown.is_variational
            or not has_pointwise_gradient(discrete, unknown, lagrangian)
        ):
            return None
        pointwise = PointwiseGradient(discrete, unknown, lagrangian)
        return pointwise.space, pointwise(point)

    pairs = zip(discrete.unknowns, pieces, strict=True)
    entries["controls"] = {
        unknown.name: control_result(unknown, own, gradient(unknown)) for unknown, own in pairs
    }
    entries["fits"] = tuple(
        fit_of(term.misfit, term.rows, term.fitted(point), assembler.comm) for term in discrete.point_terms
    )
    if bounded := evaluation.bounded:
        entries["multiplier"] = assembler.function(bounded.penalty * bounded.excess, "multiplier")
        entries["violation"] = assembler.comm.allreduce(float(abs(bounded.excess).max(initial=0)), op=max)
    return entries


def _restart(discrete: DiscreteProblem, iterate: Iterate) -> Start:
    assembler, point = discrete.assembler, iterate.evaluation.lagrangian.point
    fields = {name: assembler.function(getattr(point, name), name) for name in ("state", "adjoint")}
    scalars = {"penalty": bounded.penalty} if (bounded := iterate.evaluation.bounded) else {}
    for unknown, pieces in zip(discrete.unknowns, discrete.pieces_of(iterate.projection), strict=True):
        values = restart_values(unknown, pieces)
        if unknown.is_field:
            name = restart_name(assembler.problem.controls, unknown.name)
            fields[name] = unknown.function(values, name)
        else:
            numbers = unknown.space.shared(values).tolist()
            scalars |= {f"parameter:{unknown.name}:{k}": value for k, value in enumerate(numbers)}
    return Start(fields, scalars)
