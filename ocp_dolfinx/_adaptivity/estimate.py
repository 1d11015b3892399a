"""The dual-weighted residual estimate of a result's error, and its cell indicators."""

from dataclasses import dataclass

import numpy as np

from ocp_dolfinx._adaptivity.control_gap import control_gap
from ocp_dolfinx._adaptivity.enriched import EnrichedAssembler
from ocp_dolfinx._adaptivity.quadrature import quadrature_error
from ocp_dolfinx._adaptivity.residuals import adjoint_of, energy_residuals, weighted_residuals
from ocp_dolfinx._driver.nested import Build
from ocp_dolfinx._driver.result import Result
from ocp_dolfinx._fem.assembler import Assembler, Options
from ocp_dolfinx._fem.enrichment import enriched_element
from ocp_dolfinx._problem.controls import control_weights, is_smoothed
from ocp_dolfinx._problem.dirichlet import DirichletControl
from ocp_dolfinx._problem.parameters import ParameterControl
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._problem.statement import (
    dirichlet_expressions,
    functions_of_integrals,
    has_state_bounds,
    is_plain,
    misfits_of,
)
from ocp_dolfinx._runtime.exceptions import InputError, SolverError
from ocp_dolfinx._ufl.blocks import as_one
from ocp_dolfinx.mesh._domain import Domain

# The weights are not exact. Where terms of both signs cancel, this part of their size may be left.
_UNCERTAINTY = 0.1


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimate of the error in the objective or, without an objective, in the energy norm.

    Attributes:
        contributions: By source, with signs. Their sum estimates the exact minus the discrete objective.
        value: The absolute value of that sum.
        guarded: At least `value`, and not small by cancellation.
        indicators: The share of each owned cell.
    """

    contributions: dict[str, float]
    value: float
    guarded: float
    indicators: np.ndarray


def require_estimable(problem: Problem) -> None:
    """Raise `InputError` if the estimate does not cover the problem."""
    if problem.elements is not None:
        raise InputError("hp elements come with their own mesh, so they cannot be adapted; choose a degree")
    controls = problem.controls.values()
    uncovered = {
        "bounds on the state": has_state_bounds(problem),
        "time": problem.time,
        "several controls": len(controls) > 1,
        "parameters": any(isinstance(control, ParameterControl) for control in controls),
        "Dirichlet control": any(isinstance(control, DirichletControl) for control in controls),
        "vector-valued controls": any(control.shape for control in controls),
        "smoothing, a covariance or an energy norm": any(map(is_smoothed, controls)),
        "a DirichletValue": dirichlet_expressions(problem),
        "a cost of 0": not all(control_weights(control).cost for control in controls),
        "bounds on integrals": problem.constraints,
        "point measurements": misfits_of(problem),
        "a list of states, other meshes or mpc": not is_plain(problem),
        "a control in a given space": any(control.discretization == "given" for control in controls),
        "a control on inner facets": any(c.measure.integral_type() == "interior_facet" for c in controls),
        "a FunctionOfIntegrals": functions_of_integrals(problem.J),
    }
    for feature, is_used in uncovered.items():
        if is_used:
            raise InputError(
                f"the error estimate does not cover {feature}; use a study on graded meshes instead"
            )
    enriched_element(problem.y.ufl_element())


def estimate(result: Result, build: Build, domain: Domain, options: Options) -> Estimate:
    """Estimate the error of a result of `build(domain)`, which `y` and the control still hold. Collective."""
    problem, comm = result.problem, domain.mesh.comm
    with Assembler(problem, options, domain) as plain, EnrichedAssembler(plain, build, domain) as rich:
        if problem.J is None:
            by_dof, by_cell = {"state": energy_residuals(rich, as_one(result.state))}, {}
        else:
            adjoint = adjoint_of(plain) if result.adjoint is None else as_one(result.adjoint)
            by_dof = weighted_residuals(rich, result, adjoint)
            by_cell = {} if problem.control is None else {"control": control_gap(result)}
            negligible = _UNCERTAINTY * comm.allreduce(float(np.abs(by_dof["state"]).sum()))
            by_cell["quadrature"] = quadrature_error(plain, domain, adjoint, negligible)
        indicators = rich.per_cell(np.sum(np.abs(list(by_dof.values())), axis=0))
    indicators += sum(np.abs(part) for part in by_cell.values())
    sums = {name: comm.allreduce(float(part.sum())) for name, part in (by_dof | by_cell).items()}
    spread = comm.allreduce(float(indicators.sum()))
    if not np.isfinite(spread):
        raise SolverError("the error estimate is not finite: the data are NaN or infinite somewhere")
    value, sizes = abs(sum(sums.values())), sum(map(abs, sums.values()))
    guarded = sizes + _UNCERTAINTY * max(spread - sizes, 0.0)
    if problem.J is None:
        return Estimate({"state": value**0.5}, value**0.5, guarded**0.5, indicators)
    return Estimate(sums, value, guarded, indicators)
