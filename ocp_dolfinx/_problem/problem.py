"""An optimal control problem, checked for the mistakes that would give a wrong answer silently."""

from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, Protocol
from zlib import crc32

import dolfinx
import numpy as np
import ufl
from dolfinx.mesh import EntityMap

from ocp_dolfinx._problem.blocked import blocked_fields, require_all_blocks
from ocp_dolfinx._problem.conditions import condition_blocks
from ocp_dolfinx._problem.control_checks import check_controls, check_own_terms
from ocp_dolfinx._problem.controls import Control, original_of
from ocp_dolfinx._problem.dependencies import (
    require_independent_bound,
    require_independent_conditions,
    require_parameters_alone,
)
from ocp_dolfinx._problem.guests import guest_fields
from ocp_dolfinx._problem.outer import FunctionOfIntegrals
from ocp_dolfinx._problem.statement import (
    Statement,
    Term,
    constraints_of,
    dirichlet_expressions,
    expressions_in,
    final_misfits,
    has_state_bounds,
    listed,
    measured_expressions,
    misfits_of,
    named_bounds,
    named_forms,
    objective_integrals,
    symbols_of,
    variables_of,
    whole_residual,
)
from ocp_dolfinx._problem.submeshes import require_defined
from ocp_dolfinx._problem.swaps import with_swaps
from ocp_dolfinx._problem.terms import IntegralBound, PointMisfit, check_misfit
from ocp_dolfinx._problem.time_checks import check_time, check_time_data, check_time_forms
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._ufl.blocks import part_swaps
from ocp_dolfinx._ufl.dependencies import require_no_jumps, require_no_views
from ocp_dolfinx.mesh._domain import Domain

_TERMS = (ufl.Form, PointMisfit, FunctionOfIntegrals)
_TERM_NAMES = "an integral, a PointMisfit, a FunctionOfIntegrals, or a list of these"


class Elements(Protocol):
    """Finite elements that replace the space of `y` in a solve, such as `HpElements`."""

    def assembler(self, problem: "Problem", options: Any, domain: Domain | None) -> Any:
        """The assembler of their space. `solve` calls this; a user has no need to."""


@dataclass(frozen=True, eq=False)
class Problem(Statement):
    """Minimise `J` plus the controls' own terms, subject to `F == 0`, `bcs` and all bounds. Collective.

    Args:
        F: The state equation's residual: a form in `y`, a test function and the controls' functions. For a
            list of states: one form on their `ufl.MixedFunctionSpace`, or a list of blocks.
        J: The objective without the controls' own terms: an integral, a `PointMisfit`, a
            `FunctionOfIntegrals`, or a list of these. A boundary value problem may have None.
        y: The state: a function, whose parts are `ufl.split(y)` or `y[i]`. Or a list of functions, also on
            submeshes and in real spaces; the attribute is then one UFL vector, with the list in `y.parts`.
        control: A control, or a list of controls of any kinds. None for a boundary value problem.
        bcs: Dirichlet conditions on the space of `y`: those of DOLFINx, or a `DirichletValue`.
        state_lower: A lower bound on a scalar state, given like that of a control. For a state with parts, a
            list with a bound or None for each.
        state_upper: An upper bound, likewise.
        elements: `HpElements`, which replace the space of `y` in the solve.
        constraints: Bounds on integrals. With time they are integrated over time too.
        time: Makes the state equation `d/dt mass + F == 0`, and integrates J over time.
        mass: A form in `y` and the test function, such as `capacity * y * v * dx`. It may leave out
            algebraic parts of the state. A bilinear form is applied to the time derivative of `y`.
        initial: The state at the time zero: a number, a UFL expression, a `fem.Function`, a function of
            points of shape (3, n), or a list with one for each subspace. Zero by default. An expression may
            hold steady parameters.
        final: The objective's term at the final time, given like `J`. With it, `J` may be None.
        entity_maps: As for `dolfinx.fem.form`: those of the submeshes that states, data and controls live on.
        mpc: A finalized `MultiPointConstraint` of dolfinx_mpc; for a list of states, one for each that has
            one.

    Raises:
        InputError: The parts do not fit together, or the problem is plainly not well posed.

    Example:
        >>> domain = ocp.mesh.lshape(MPI.COMM_WORLD, level=2)
        >>> V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        >>> y, v, flux = fem.Function(V), ufl.TestFunction(V), ocp.BoundaryControl(domain, upper=0.2)
        >>> F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + y * v) * ufl.dx - flux.function * v * flux.measure
        >>> list(ocp.Problem(F, 0.5 * (y - 1) ** 2 * ufl.dx, y, flux).controls)
        ['control']
    """

    elements: Elements | None = field(default=None, kw_only=True)  # The base cannot name its type.

    def __post_init__(self) -> None:
        if not isinstance(self.bcs, Iterable | None):
            raise InputError(f"bcs must be a list, such as [condition], not {type(self.bcs).__name__}")
        object.__setattr__(self, "bcs", tuple(self.bcs or ()))
        for name in ("constraints", "entity_maps"):
            object.__setattr__(self, name, listed(getattr(self, name)))
        if len(controls := listed(self.control)) < 2:
            object.__setattr__(self, "control", controls[0] if controls else None)
        require_real_scalars()
        self._check_kinds()
        for rewritten_fields in (blocked_fields, guest_fields):
            vars(self).update(rewritten_fields(self))
        if isinstance(self.J, list | tuple) and all(isinstance(term, ufl.Form) for term in self.J):
            object.__setattr__(self, "J", objective_integrals(self) if self.J else None)
        if self.time is not None:
            check_time_forms(self)
        check_time(self)
        self._check_forms()
        if self.controls and self.J is None and self.final is None:
            raise InputError("a problem with a control needs an objective J")
        if not self.controls and (has_state_bounds(self) or self.constraints):
            raise InputError(f"bounds on {'integrals' if self.constraints else 'the state'} need a control")
        check_controls(self)
        self._check_dependencies()
        _check_data(self)

    def _check_dependencies(self) -> None:
        for name, form in named_forms(self).items():
            for variable, function in symbols_of(self).items():
                require_no_views(form, name, function, variable)
                if self.control is not None:
                    require_no_jumps(form, name, function, variable)
            require_defined(self, form, name)
        for expression in measured_expressions(self):
            for variable, function in variables_of(self).items():
                require_no_views(expression, "a PointMisfit", function, variable)
        require_independent_conditions(self)

    def _check_kinds(self) -> None:
        kinds = [
            (self.control, Control, "control must be a control such as a BoundaryControl, or a list of them"),
            (self.J, _TERMS, f"J must be {_TERM_NAMES}"),
            (self.final, _TERMS, f"final must be {_TERM_NAMES}"),
            (self.entity_maps, EntityMap, "entity_maps must list the maps that create_submesh returns"),
            (self.constraints, IntegralBound, "constraints must be a list of IntegralBound"),
        ]
        for given, kind, rule in kinds:
            for item in listed(given):
                if not isinstance(item, kind):  # type: ignore[arg-type]
                    raise InputError(f"{rule}, not {type(item).__name__}")

    def _check_forms(self) -> None:
        space = self.y.function_space
        arguments = self.F.arguments() if isinstance(self.F, ufl.Form) else ()
        if [v.ufl_function_space() for v in arguments] != [space]:
            raise InputError("F must be a UFL form with one test function of y's space and no trial function")
        for name, part in variables_of(self).items():
            require_no_views(self.F, "F", part, name)
        if not any(self.y is other for other in whole_residual(self).coefficients()):
            raise InputError("F does not depend on the state y")
        if objective_integrals(self).arguments():
            raise InputError("J must be an integral without test or trial functions, such as (y - 1)**2 * dx")
        require_all_blocks(self)
        constraints_of(self)  # It checks them,
        condition_blocks(self)  # and so does this.


def refresh(problem: Problem) -> None:
    """Before a solve: follow a mesh that has moved, and check what may have been set anew."""
    for control in problem.controls.values():
        control.layout.follow_mesh()
    _check_data(problem)


def with_objective(problem: Problem, term: Term | None) -> Problem:
    """The problem with this term as its whole objective, in which some controls may have no effect."""
    swaps = {
        original_of(c).function: c.function for c in problem.controls.values() if original_of(c) is not c
    }
    terms = with_swaps(listed(term), swaps | part_swaps(problem.y))
    if terms:
        replace(problem, J=[*listed(problem.J), *terms])  # It checks them.
    changed = copy(problem)
    vars(changed).update(J=terms, final=None, constraints=())
    return changed


def _check_data(problem: Problem) -> None:
    """The checks of what a user may change between solves."""
    check_own_terms(problem)
    check_time(problem)
    check_time_data(problem)
    for expression in expressions_in(problem.initial):
        require_parameters_alone(expression, "the initial value", problem, "an InitialControl")
    for expression in dirichlet_expressions(problem):
        require_parameters_alone(expression, "a DirichletValue", problem, "a DirichletControl")
        if problem.elements:
            raise InputError("hp elements cannot take a DirichletValue; use a condition of DOLFINx")
    for misfit in (*misfits_of(problem), *final_misfits(problem)):
        _check_points(misfit, problem.y.function_space.mesh)
    for name, bound in named_bounds(problem).items():
        require_independent_bound(bound, name, symbols_of(problem))


def _check_points(misfit: PointMisfit, mesh: Any) -> None:
    check_misfit(misfit)
    checksum = [crc32(np.ascontiguousarray(part)) for part in (misfit.points, misfit.values, misfit.weights)]
    if anywhere(mesh.comm, mesh.comm.bcast(checksum) != checksum):
        raise InputError("all ranks must give a PointMisfit the same points, values and weights")
    if misfit.points.shape[1] < mesh.geometry.dim:
        raise InputError(
            f"the points have {misfit.points.shape[1]} coordinates, and the mesh {mesh.geometry.dim}"
        )


def require_real_scalars() -> None:
    if (scalar := np.dtype(dolfinx.default_scalar_type)) != np.float64:
        raise InputError(
            f"this PETSc is built with {scalar} scalars, and bounds need real double precision: "
            "use the real build of PETSc and DOLFINx, not a complex one"
        )
