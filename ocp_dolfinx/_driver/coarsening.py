"""A problem's twin on a coarser level, which supplies a start for `solve(problem)`.

Each terminal of the forms gets a counterpart on the coarse mesh. So the twin's forms have the same
signatures, and nothing is compiled twice.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type
from ufl.classes import Argument, Coefficient, Constant, GeometricQuantity
from ufl.core.expr import Expr

from ocp_dolfinx._fem.transfer import coarsen
from ocp_dolfinx._problem.controls import Control
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._runtime.private_api import same
from ocp_dolfinx.mesh._domain import Domain, as_domain

_LARGE = 10_000  # Unknowns of the state. Below this, setting up further levels costs more than they save.
_ALL_FIXED = 1 - 1e-9  # An indicator's value at a node among Dirichlet nodes, but for round-off.


def domain_to_coarsen(problem: Problem) -> Domain | None:
    """That of a large control problem whose functions hold no start that a coarse mesh would blur."""
    dofs = problem.y.function_space.dofmap
    if problem.control is None or problem.elements or dofs.index_map.size_global * dofs.index_map_bs < _LARGE:
        return None
    return as_domain(problem.control.domain) if all(map(_is_constant, problem._variables.values())) else None


def _is_constant(function: fem.Function) -> bool:
    comm, values = function.function_space.mesh.comm, function.x.array
    return not anywhere(comm, (values != _largest(function)).any())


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
        assert problem.control is not None
        self._problem, self._fine, self._coarse = problem, problem.control.domain, coarse
        self._spaces: dict[Any, fem.FunctionSpace] = {}
        self._twins: dict[Expr, Expr] = {}
        # A signature numbers functions and constants in the order of their creation.
        held = {f for form in problem._forms.values() for f in (*form.coefficients(), *form.constants())}
        for holder in sorted(held, key=lambda holder: (isinstance(holder, Constant), holder.count())):
            if holder is problem.control.function:
                self._control = self._twin_control(problem.control)
            else:
                self._twin(holder)

    def problem(self) -> Problem:
        given = self._problem
        forms = {name: self._form(form) for name, form in given._forms.items()}
        return replace(
            given,
            **forms,
            y=self._twin(given.y),
            control=self._control,
            bcs=self._conditions(),
            state_lower=self._carry(given.state_lower),
            state_upper=self._carry(given.state_upper),
        )

    def _twin_control(self, control: Control) -> Control:
        twin = control._on(self._coarse, self._carry)
        twin.function.x.array[:] = _largest(control.function)
        self._twins[control.function] = twin.function
        return twin

    def _carry(self, given: Any) -> Any:
        """A UFL expression on the coarse mesh. Numbers and Python functions serve on any mesh."""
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
        if (element := space.ufl_element()) not in self._spaces:
            self._spaces[element] = fem.functionspace(self._coarse.mesh, element)
        return self._spaces[element]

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
        if number != "everywhere":
            data = self._coarse._measure_like(integral.subdomain_data(), number).subdomain_data()
        integrand, domain = self._carry(integral.integrand()), self._coarse.mesh.ufl_domain()
        return ufl.Integral(integrand, integral.integral_type(), domain, number, integral.metadata(), data)

    def _conditions(self) -> list[fem.DirichletBC]:
        """All in one: the coarse nodes among fixed fine ones, with the values there."""
        if not self._problem.bcs:
            return []
        values, indicator = self._problem.y.copy(), self._problem.y.copy()
        indicator.x.array[:] = 0
        for condition in self._problem.bcs:
            condition.set(values.x.array)
            indicator.x.array[condition.dof_indices()[0]] = 1
        values, indicator = self._function(values), self._function(indicator)
        dofs = np.flatnonzero(indicator.x.array > _ALL_FIXED).astype(np.int32)
        return [fem.dirichletbc(values, [dofs, dofs], values.function_space)]


def _creation(terminal: Expr) -> int:
    return terminal.count() if isinstance(terminal, Coefficient) else -1
