"""A problem's twin on a coarser level, which supplies a start for `solve(problem)`.

Each terminal of the forms gets a counterpart on the coarse mesh. So the twin's forms have the same
signatures, and nothing is compiled twice.
"""

from copy import copy
from dataclasses import replace
from functools import reduce
from inspect import signature
from itertools import compress
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type
from ufl.classes import Argument, Coefficient, Constant, GeometricQuantity
from ufl.core.expr import Expr

from ocp_dolfinx._fem.transfer import coarsen
from ocp_dolfinx._problem.conditions import block_of, condition_blocks
from ocp_dolfinx._problem.controls import Control, control_weights, prior_in
from ocp_dolfinx._problem.dirichlet import DirichletControl
from ocp_dolfinx._problem.field_controls import BoundaryControl, DistributedControl
from ocp_dolfinx._problem.initial import InitialControl
from ocp_dolfinx._problem.parameters import ParameterControl
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._problem.state_values import StateValues
from ocp_dolfinx._problem.statement import (
    Objective,
    dirichlet_expressions,
    final_integrals,
    final_misfits,
    functions_of_integrals,
    has_state_bounds,
    misfits_of,
    named_forms,
    objective_integrals,
    symbols_of,
)
from ocp_dolfinx._problem.terms import IntegralBound, PointMisfit, range_of
from ocp_dolfinx._problem.time_grid import TimeGrid
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._runtime.private_api import identity, same
from ocp_dolfinx._ufl.blocks import StackedFunction, StackedSpace, blocks_of, owned_size, parts_of
from ocp_dolfinx._ufl.integrals import has_degree
from ocp_dolfinx.mesh._domain import Domain, as_domain, measure_like

# Unknowns of the state. Below this, setting up further levels costs more than they save.
_LARGE, _LARGE_IF_EASY = 10_000, 100_000
_ALL_FIXED = 1 - 1e-9  # An indicator's value at a node among Dirichlet nodes, but for round-off.
_KINDS = (BoundaryControl, DirichletControl, DistributedControl, InitialControl, ParameterControl)


def domain_to_coarsen(problem: Problem) -> Domain | None:
    """The domain of a large control problem whose start a coarse mesh would not blur; else None."""
    size = problem.y.function_space.mesh.comm.allreduce(owned_size(problem.y.function_space))
    if problem.control is None or problem.elements or problem.entity_maps or problem.mpc or size < _LARGE:
        return None
    if size < _LARGE_IF_EASY and _is_easy(problem):
        return None
    if all(map(_is_constant, parts_of(problem.y))) and all(map(_has_plain_start, problem.controls.values())):
        return as_domain(_domain_of(problem))  # Its levels follow a mesh that has moved.
    return None


def _is_easy(problem: Problem) -> bool:
    """Whether it is linear-quadratic with no distributed control, so that it needs no good start."""
    variables = list(symbols_of(problem).values())
    is_distributed = any(isinstance(control, DistributedControl) for control in problem.controls.values())
    if is_distributed or has_state_bounds(problem) or functions_of_integrals(problem.J):
        return False
    return has_degree(problem.F, variables, 1) and has_degree(objective_integrals(problem), variables, 2)


def _domain_of(problem: Problem) -> Domain:
    return next(iter(problem.controls.values())).domain


def _is_constant(function: fem.Function) -> bool:
    comm, values = function.function_space.mesh.comm, function.x.array
    return not anywhere(comm, (values != _largest(function)).any())


def _is_at_prior(control: Control) -> bool:
    prior = prior_in(control, control.layout.space)
    return not anywhere(control.domain.mesh.comm, (control.function.x.array[: len(prior)] != prior).any())


def _has_plain_start(control: Control) -> bool:
    """Whether a coarser mesh can hold the control's values: the prior, a constant or parameters."""
    return isinstance(control, ParameterControl) or _is_at_prior(control) or _is_constant(control.function)


def _constants(control: Control) -> Any:
    """The values of a plain start that is not the prior."""
    if isinstance(control, ParameterControl):
        return control.layout.space.shared(control.function.x.array[: control.layout.space.size])
    return _largest(control.function)


def _largest(function: fem.Function) -> float:
    return function.function_space.mesh.comm.allreduce(function.x.array.max(initial=-np.inf), op=max)


def coarsened(problem: Problem, coarse: Domain) -> Problem:
    """The problem on a level below its own. Collective.

    Raises:
        InputError: Something has no counterpart there, such as the user's own mesh tags.
    """
    return _Twins(problem, coarse).problem()


class _Twins:
    """The counterparts of a problem's terminals, measures and Dirichlet conditions."""

    def __init__(self, problem: Problem, coarse: Domain) -> None:
        self._problem, self._fine, self._coarse = problem, _domain_of(problem), coarse
        self._spaces: dict[Any, fem.FunctionSpace] = {}
        self._twins: dict[Expr, Expr] = {}
        # A signature numbers functions and constants in the order of their creation.
        held = {
            f for form in named_forms(problem).values() for f in (*form.coefficients(), *form.constants())
        }
        self._controls: dict[Control, Control] = {}
        self._time: TimeGrid | None = None
        if (time := problem.time) is not None and time.timeline.followers:
            raise InputError("functions that follow the time have no counterparts on a coarser mesh")
        if time is not None and time.timeline.held_by(list(problem.bcs)):
            raise InputError("conditions that vary in time have no counterparts on a coarser mesh")
        if dirichlet_expressions(problem):
            raise InputError("a DirichletValue has no counterpart on a coarser mesh")
        held |= {*parts_of(problem.y), *([time.t] if time else [])}
        owners = {control.function: control for control in problem.controls.values()}
        for holder in sorted(
            held | set(owners), key=lambda holder: (isinstance(holder, Constant), holder.count())
        ):
            if holder in owners:
                self._twin_control(owners[holder])
            elif time is not None and holder is time.t:
                self._time = TimeGrid(coarse, times=time.times, scheme=time.scheme, memory=time.memory)
                self._twins[holder] = self._time.t
            else:
                self._twin(holder)

    def problem(self) -> Problem:
        given = self._problem
        return replace(
            given,
            F=self._form(given.F),
            J=self._objective(objective_integrals(given), misfits_of(given), given.J),
            time=self._time,
            mass=None if given.mass is None else self._form(given.mass),
            initial=self._carry(given.initial),
            final=self._objective(final_integrals(given), final_misfits(given), given.final),
            y=self._twin(given.y),
            control=[self._controls[control] for control in given.controls.values()],
            bcs=self._conditions(),
            state_lower=self._carry(given.state_lower),
            state_upper=self._carry(given.state_upper),
            constraints=[
                IntegralBound(self._form(c.form), *range_of(c), name=c.name) for c in given.constraints
            ],
        )

    def _objective(
        self, integrals: ufl.Form, misfits: list[PointMisfit], given: Objective
    ) -> list[Any] | None:
        terms: list[Any] = [] if integrals.empty() else [self._form(integrals)]
        terms += [
            PointMisfit(self._carry(m.expression), m.points, m.values, m.weights, times=m.times, loss=m.loss)
            for m in misfits
        ]
        for term in functions_of_integrals(given):
            terms.append(twin := copy(term))
            twin.forms = tuple(map(self._form, term.forms))
            twin.expression = ufl.replace(
                term.expression, {c: self._twin(c) for c in extract_type(term.expression, Constant)}
            )
        return terms or None

    def _twin_control(self, control: Control) -> None:
        twin = self._new_control(control)
        if not _is_at_prior(control):
            twin.function.x.array[:] = np.resize(_constants(control), len(twin.function.x.array))
        self._controls[control], self._twins[control.function] = twin, twin.function

    def _new_control(self, control: Control) -> Control:
        """The same control on the coarse domain. Its attributes have the names of its kind's arguments."""
        weights, keywords = control_weights(control)._asdict(), dict[str, Any]()
        # A user's subclass may take other arguments.
        kind = next(kind for kind in _KINDS if isinstance(control, kind))
        for name in list(signature(kind).parameters)[1:]:
            given = (
                weights[name]
                if name in weights
                else getattr(control.layout if name == "on" else control, name)
            )
            if name == "space":
                given = given and self._control_space(control, given)
            elif name in ("lower", "upper", "prior", "rate", "previous"):
                given = self._carry(given)
            keywords[name] = given
        return kind(self._coarse, **keywords)

    def _control_space(self, control: Control, space: fem.FunctionSpace) -> fem.FunctionSpace:
        """A mesh of its own serves on all levels."""
        if not isinstance(control, StateValues):
            return space if control.layout.has_own_mesh else self._space(space)
        block = blocks_of(self._twin(self._problem.y).function_space)[block_of(self._problem, space)]
        return reduce(fem.FunctionSpace.sub, space.component(), block)

    def _carry(self, given: Any) -> Any:
        """A UFL expression on the coarse mesh. Numbers and Python functions serve on any mesh."""
        if isinstance(given, list | tuple):
            return [*map(self._carry, given)]
        if not isinstance(given, Expr):
            return given
        terminals = extract_type(given, (Argument, Coefficient, Constant, GeometricQuantity))
        # In the same order on all ranks, since making a twin is collective.
        return ufl.replace(given, {old: self._twin(old) for old in sorted(terminals, key=_creation)})

    def _twin(self, terminal: Any) -> Any:
        if terminal not in self._twins:
            self._twins[terminal] = self._new_twin(terminal)
        return self._twins[terminal]

    def _new_twin(self, terminal: Any) -> Expr:
        if isinstance(terminal, fem.Constant):
            return fem.Constant(self._coarse.mesh, terminal.value.copy())
        if isinstance(terminal, StackedFunction):
            return StackedFunction(
                self._space(terminal.function_space), list(map(self._twin, terminal.parts))
            )
        if isinstance(terminal, fem.Function):
            return self._function(terminal)
        if isinstance(terminal, Argument):
            return Argument(self._space(terminal.ufl_function_space()), terminal.number(), terminal.part())
        if isinstance(terminal, GeometricQuantity):
            return type(terminal)(self._coarse.mesh.ufl_domain())
        raise InputError(f"{terminal} has no counterpart on a coarser mesh")

    def _space(self, space: fem.FunctionSpace) -> fem.FunctionSpace:
        if not same(space.mesh, self._fine.mesh):
            raise InputError("a function on another mesh has no counterpart on a coarser one")
        # The functions of a list need spaces of their own, by which conditions tell them apart.
        key = (
            identity(space)
            if space in (y := self._problem.y.function_space, *blocks_of(y))
            else space.ufl_element()
        )
        if key not in self._spaces:
            self._spaces[key] = (
                StackedSpace(self._coarse.mesh, list(map(self._space, space.blocks)))
                if isinstance(space, StackedSpace)
                else fem.functionspace(self._coarse.mesh, space.ufl_element())
            )
        return self._spaces[key]

    def _function(self, function: fem.Function) -> fem.Function:
        twin = fem.Function(self._space(function.function_space), name=function.name)
        if _is_constant(function):
            twin.x.array[:] = _largest(function)
        else:
            coarsen(function, twin, self._fine)
        return twin

    def _form(self, form: ufl.Form) -> ufl.Form:
        return ufl.Form([self._integral(integral) for integral in form.integrals()])

    def _integral(self, integral: ufl.Integral) -> ufl.Integral:
        number, data = integral.subdomain_id(), None
        if integral.ufl_domain() != self._fine.mesh.ufl_domain():
            raise InputError("an integral over another mesh has no counterpart on a coarser one")
        if number != "everywhere":
            data = measure_like(self._coarse, integral.subdomain_data(), number).subdomain_data()
        integrand, domain = self._carry(integral.integrand()), self._coarse.mesh.ufl_domain()
        return ufl.Integral(integrand, integral.integral_type(), domain, number, integral.metadata(), data)

    def _conditions(self) -> list[fem.DirichletBC]:
        """For each function that has any: the coarse nodes among fixed fine ones, with the values there."""
        found, blocks = [], condition_blocks(self._problem)
        for block in sorted(set(blocks)):
            part = parts_of(self._problem.y)[block]
            values, indicator = part.copy(), part.copy()
            indicator.x.array[:] = 0
            for condition in compress(self._problem.bcs, np.equal(blocks, block)):
                condition.set(values.x.array)
                indicator.x.array[condition.dof_indices()[0]] = 1
            values, indicator = self._function(values), self._function(indicator)
            dofs = np.flatnonzero(indicator.x.array > _ALL_FIXED).astype(np.int32)
            found.append(fem.dirichletbc(values, [dofs, dofs], values.function_space))
        return found


def _creation(terminal: Expr) -> int:
    """A key that sorts functions by the order of their creation."""
    return terminal.count() if isinstance(terminal, Coefficient) else -1
