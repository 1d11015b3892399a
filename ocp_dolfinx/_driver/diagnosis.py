"""What may be the cause if the optimizer fails."""

from collections.abc import Sequence

import numpy as np

from ocp_dolfinx._controls.unknown import Unknown
from ocp_dolfinx._controls.varying import VaryingUnknown
from ocp_dolfinx._driver.discrete import DiscreteProblem
from ocp_dolfinx._driver.result import Step
from ocp_dolfinx._driver.unknowns import Outcome, Unknowns
from ocp_dolfinx._interfaces import Vector
from ocp_dolfinx._linalg.fields import ratio
from ocp_dolfinx._optimize.normal_map import Iterate
from ocp_dolfinx._problem.controls import entry_labels
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._problem.statement import named_forms, symbols_of
from ocp_dolfinx._runtime.exceptions import SolverError
from ocp_dolfinx._ufl.dependencies import kinks_in

_SINGULAR = 1e-11  # An eigenvalue of a Hessian with a unit diagonal, which is known to about 1e-13.
_SAMPLED_VALUES = 16  # Of a parameter u(t). Each takes an action of the Hessian, which is two sweeps.
_HESSIAN_ACCURACY = 1e-13
_NAMED_SHARE = 0.3  # A message names the parameters with this share of the null vector's largest entry.
_MOST_NAMED = 6
_DIVERGED = 1e6  # A negative objective that grows by this factor in the later half of the steps.


def kink_advice(problem: Problem) -> str | None:
    """Advice for an error message, if a form applies an operator with a kink to a variable."""
    for name, form in named_forms(problem).items():
        for variable, function in symbols_of(problem).items():
            if kinks := set().union(*(kinks_in(part.integrand(), function) for part in form.integrals())):
                return (
                    f"{name} applies {' and '.join(sorted(kinks))} to {variable}: if that leaves a kink, "
                    f"where it is not differentiable, smooth it, as sqrt(s**2 + width**2) does abs(s). "
                    f"Those within a table leave none"
                )
    return None


def options_advice(discrete: DiscreteProblem) -> str | None:
    """Advice for an error message, if the user has chosen the state equation's solver."""
    if not discrete.model.equation.solver.options.choices:
        return None
    return "Your petsc_options may not suit the equation: try without them"


def divergence_advice(history: Sequence[Step]) -> str | None:
    """Advice for an error message, if a negative objective has grown by many orders in the last steps."""
    if not history:
        return None
    earlier, last = history[len(history) // 2].objective, history[-1].objective
    if not last < _DIVERGED * earlier < 0:
        return None
    return (
        f"The objective has fallen to {last:.1e}, so it is probably unbounded below: check its sign, or give "
        "the controls bounds or a higher cost"
    )


def round_off_advice(discrete: DiscreteProblem, outcome: Outcome, tolerance: float) -> str | None:
    """Advice for an error message, if rounding the equation's terms moves the state beyond the tolerance."""
    equation, point = discrete.model.equation, outcome.evaluation.point
    fields = equation.solver.structure.fields
    try:
        equation.linearize(point)
        terms = equation.solver.row_sums().terms(point.state)
        rounding = np.finfo(float).eps * terms * np.random.default_rng(0).uniform(-0.5, 0.5, len(terms))
        correction = equation.solver.solve(equation.residual(point) + equation.balanced(rounding), 1e-2)
    except SolverError:
        return None
    errors = ratio(fields.norms(correction), fields.norms(point.state))
    errors = np.where(errors < 0.1, errors, 0)  # A field that should be zero is all round-off.
    if errors.max() <= tolerance:
        return None
    return (
        f"Round-off leaves {fields.name(int(errors.argmax()))} with a relative error of {errors.max():.0e}: "
        "raise the tolerance, or remove large offsets, such as the ambient pressure, from the state"
    )


def _examined(unknown: Unknown, free: Vector) -> list[tuple[int, str]]:
    """The places and names of free parameters. Of u(t) a sample: if that is undetermined, so is the whole."""
    names = entry_labels(unknown.name, unknown.declared)
    if not isinstance(unknown, VaryingUnknown):
        return [(index, names[index]) for index in np.flatnonzero(unknown.space.shared(free)).tolist()]
    indices = np.flatnonzero([unknown.base.shared(row) for row in unknown.space.rows(free)])
    sample = np.linspace(0, len(indices) - 1, min(len(indices), _SAMPLED_VALUES)).round().astype(int)
    return [(index, f"{names[index % len(names)]}(t)") for index in indices[sample].tolist()]


def undetermined_parameters(discrete: Unknowns, iterate: Iterate) -> str | None:
    """An error message, if the Hessian in the free parameters without a cost is singular."""
    comm = discrete.assembler.comm
    free = iterate.projection.derivative(np.ones(len(iterate.gradient)))
    directions = []
    names: list[str] = []
    for unknown, part in zip(discrete.unknowns, discrete.parts, strict=True):
        if not (unknown.metric_costs.all() or unknown.is_field):
            for index, name in _examined(unknown, free[part] * (unknown.at_dofs(unknown.costs) == 0)):
                names.append(name)
                directions.append(part.start + index if unknown.size else None)
    if not names:
        return None
    hessian, apply = np.zeros((len(names), len(names))), iterate.evaluation.hessian.apply
    own = [k for k, dof in enumerate(directions) if dof is not None]
    for row, dof in zip(hessian, directions, strict=True):
        action = apply(1.0 * (np.arange(len(free)) == dof), _HESSIAN_ACCURACY).gradient
        row[own] = action[[dof for dof in directions if dof is not None]]
    hessian = comm.allreduce(hessian)
    sizes = np.sqrt(np.abs(np.diag(hessian)))
    values, vectors = np.linalg.eigh(ratio(ratio(hessian, sizes), sizes[:, None]))
    if abs(values).min() > _SINGULAR:
        return None
    mode = np.abs(vectors[:, abs(values).argmin()])
    moving = [name for name, share in zip(names, mode, strict=True) if share > _NAMED_SHARE * mode.max()]
    listed = ", ".join([*dict.fromkeys(moving)][:_MOST_NAMED])
    varies = any(name.endswith("(t)") for name in moving)
    return (
        f"the problem is not well posed: it does not determine {listed}, "
        "which can change without changing the objective; add measurements, or give them a cost and a prior"
        + ("; or give a function of t a time_smoothing, or make it steady" if varies else "")
        + ". A start of the wrong order of magnitude, where the readings do not respond, does this too"
    )
