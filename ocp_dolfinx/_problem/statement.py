"""What a user has stated in a `Problem`, and the forms and terms that follow from it."""

import re
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, wraps
from typing import Any
from weakref import WeakKeyDictionary

import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap

from ocp_dolfinx._problem.controls import Control, Data, rate_ends
from ocp_dolfinx._problem.dirichlet_value import value_of_condition
from ocp_dolfinx._problem.multipoint import MultiPointConstraint, constraints_by_block
from ocp_dolfinx._problem.outer import FunctionOfIntegrals
from ocp_dolfinx._problem.parameters import ParameterControl
from ocp_dolfinx._problem.terms import IntegralBound, PointMisfit, at_one_time
from ocp_dolfinx._problem.time_grid import TimeGrid
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._ufl.blocks import StackedFunction, blocks_of, part_swaps
from ocp_dolfinx._ufl.integrals import derivative, has_degree

type Term = ufl.Form | PointMisfit | FunctionOfIntegrals
type Objective = Term | Sequence[Term] | None

# A result has fields or error norms of these names.
_RESERVED = re.compile(r"(state|adjoint)(_boundary|(_\d+)*)|multiplier|degree|.+_(postprocessed|active_set)")


@dataclass(frozen=True, eq=False)
class Statement:
    """The fields of a `Problem`, which explains them and has them checked."""

    F: ufl.Form
    J: Objective
    y: fem.Function
    control: Control | Sequence[Control] | None = None
    bcs: Sequence[fem.DirichletBC] = ()
    _: KW_ONLY
    state_lower: Data = None
    state_upper: Data = None
    elements: Any = None
    constraints: Sequence[IntegralBound] = ()
    time: TimeGrid | None = None
    mass: ufl.Form | None = None
    initial: Data = None
    final: Objective = None
    entity_maps: Sequence[EntityMap] = ()
    mpc: MultiPointConstraint | Sequence[MultiPointConstraint | None] | None = None

    @cached_property
    def controls(self) -> dict[str, Control]:
        """The controls by name. One without a name is "control", or among several "control1" and so on."""
        return _by_name(listed(self.control), "control")


def cached_for_problem[T](derive: Callable[[Statement], T]) -> Callable[[Statement], T]:
    """Like `cached_property`, for a function. Its value must not refer to the problem, or both live on."""
    known: WeakKeyDictionary[Statement, T] = WeakKeyDictionary()

    @wraps(derive)
    def cached(problem: Statement) -> T:
        if problem not in known:
            known[problem] = derive(problem)
        return known[problem]

    return cached


@cached_for_problem
def named_constraints(problem: Statement) -> dict[str, IntegralBound]:
    return _by_name(problem.constraints, "constraint")


@cached_for_problem
def objective_integrals(problem: Statement) -> ufl.Form:
    """The integrals of J as one form, which may be empty."""
    return _integrals_of(problem.J)


def misfits_of(problem: Statement) -> list[PointMisfit]:
    misfits = [term for term in listed(problem.J) if isinstance(term, PointMisfit)]
    return [at_one_time(misfit) for misfit in misfits] if problem.time is None else misfits


@cached_for_problem
def final_integrals(problem: Statement) -> ufl.Form:
    return _integrals_of(problem.final)


def final_misfits(problem: Statement) -> list[PointMisfit]:
    return [at_one_time(term) for term in listed(problem.final) if isinstance(term, PointMisfit)]


def functions_of_integrals(*terms: Objective) -> list[FunctionOfIntegrals]:
    return [term for own in terms for term in listed(own) if isinstance(term, FunctionOfIntegrals)]


def inner_integrals(*terms: Objective) -> ufl.Form:
    """All that the functions of integrals among the terms take, as one form, to ask what they hold."""
    return _integrals_of([form for term in functions_of_integrals(*terms) for form in term.forms])


@cached_for_problem
def constraints_of(problem: Statement) -> list[Any]:
    """The multi-point constraint of each of the state's functions, or None."""
    return constraints_by_block(problem.mpc, blocks_of(problem.y.function_space))


def is_plain(problem: Statement) -> bool:
    """Whether the state is one function without a constraint, and all else lives on its mesh."""
    is_one = not isinstance(problem.y, StackedFunction) and not any(constraints_of(problem))
    return (
        is_one
        and not problem.entity_maps
        and not any(c.layout.has_own_mesh for c in problem.controls.values())
    )


def measured_expressions(problem: Statement) -> list[ufl.core.expr.Expr]:
    """The expression of each `PointMisfit`."""
    return [misfit.expression for misfit in (*misfits_of(problem), *final_misfits(problem))]


def expressions_in(data: Any) -> list[ufl.core.expr.Expr]:
    """The UFL among data, or among nested lists of them."""
    if isinstance(data, list | tuple):
        return [expression for part in data for expression in expressions_in(part)]
    return [data] if isinstance(data, ufl.core.expr.Expr) else []


def dirichlet_expressions(problem: Statement) -> list[ufl.core.expr.Expr]:
    """The value of each `DirichletValue`."""
    return expressions_in(list(map(value_of_condition, problem.bcs)))


def parameter_functions(problem: Statement) -> list[fem.Function]:
    return [c.function for c in problem.controls.values() if isinstance(c, ParameterControl)]


@cached_for_problem
def _capacity(problem: Statement) -> ufl.Form:
    """The bilinear form that the time derivative of y enters."""
    assert problem.mass is not None
    return problem.mass if len(problem.mass.arguments()) == 2 else derivative(problem.mass, problem.y)


def has_nonlinear_mass(problem: Statement) -> bool:
    """Whether `mass` is a nonlinear function of y, whose difference is not its derivative times that of y."""
    assert problem.mass is not None
    return len(problem.mass.arguments()) == 1 and not has_degree(problem.mass, [problem.y], 1)


def mass_form(problem: Statement, rate: Any) -> ufl.Form:
    """The mass form, with `rate` in place of the time derivative of y."""
    return ufl.replace(_capacity(problem), {_capacity(problem).arguments()[1]: rate})


@cached_for_problem
def whole_residual(problem: Statement) -> ufl.Form:
    """F, and with time the mass form too, for questions about what they hold."""
    return problem.F if problem.time is None else _integrals_of([problem.F, mass_form(problem, problem.y)])


@cached_for_problem
def goal_integrals(problem: Statement) -> ufl.Form:
    """The integrals of J, the final term and the constraints as one form, to ask what they hold."""
    return _integrals_of(
        [
            objective_integrals(problem),
            final_integrals(problem),
            inner_integrals(problem.J, problem.final),
            *(c.form for c in problem.constraints),
        ]
    )


def control_label(problem: Statement, name: str) -> str:
    """What a message calls a control."""
    return "control.function" if len(problem.controls) == 1 else f"the control '{name}'"


def variables_of(problem: Statement) -> dict[str, fem.Function]:
    """The functions that hold the values of the state and the controls, by what a message calls them."""
    states = {f"y[{k}]": part for k, part in enumerate(part_swaps(problem.y))} or {"y": problem.y}
    return states | {
        control_label(problem, name): control.function for name, control in problem.controls.items()
    }


def symbols_of(problem: Statement) -> dict[str, fem.Function]:
    """The `variables_of` it, and the one function that stands for a list of states in its forms."""
    return {"y": problem.y} | variables_of(problem)


def named_forms(problem: Statement) -> dict[str, ufl.Form]:
    """All forms that are not empty, by what a message calls them."""
    forms = {
        "F": whole_residual(problem),
        "J": objective_integrals(problem),
        "the final term": final_integrals(problem),
        "a FunctionOfIntegrals": inner_integrals(problem.J, problem.final),
    }
    forms = {name: form for name, form in forms.items() if not form.empty()}
    return forms | {
        f"the constraint '{name}'": bound.form for name, bound in named_constraints(problem).items()
    }


def named_bounds(problem: Statement) -> dict[str, Any]:
    """The bounds and priors that are given, by what a message calls them."""
    bounds = {"the bound state_lower": problem.state_lower, "the bound state_upper": problem.state_upper}
    for name, control in problem.controls.items():
        own = {
            "the bound lower": control.lower,
            "the bound upper": control.upper,
            "the prior": control.prior,
            "the previous value": control.previous,
            "the lower bound on the rate": rate_ends(control)[0],
            "the upper bound on the rate": rate_ends(control)[1],
        }
        bounds |= {key + f" of '{name}'" * (len(problem.controls) > 1): data for key, data in own.items()}
    return {name: bound for name, bound in bounds.items() if bound is not None}


def named_data(problem: Statement) -> dict[str, Any]:
    """All that may hold the time, by what a message calls it."""
    more: dict[str, Any] = {
        "a PointMisfit": measured_expressions(problem),
        "a Dirichlet value": list(problem.bcs),
    }
    more["the function g"] = [term.expression for term in functions_of_integrals(problem.J, problem.final)]
    return named_forms(problem) | named_bounds(problem) | more | {"the initial value": problem.initial}


def has_points_alone(problem: Statement) -> bool:
    """Whether each term of the objective is a `PointMisfit`."""
    return all(isinstance(term, PointMisfit) for term in (*listed(problem.J), *listed(problem.final)))


def has_state_bounds(problem: Statement) -> bool:
    return any(bound is not None for bound in (*listed(problem.state_lower), *listed(problem.state_upper)))


def _by_name[T](items: Sequence[T], default: str) -> dict[str, T]:
    """The items by name. An unnamed one is called `default`, among several with its place from 1."""
    named: dict[str, T] = {}
    for place, item in enumerate(items, start=1):
        name = getattr(item, "name") or (default if len(items) == 1 else f"{default}{place}")  # noqa: B009
        if any(item is other for other in named.values()):
            raise InputError(f"a {default} is listed twice")
        if _RESERVED.fullmatch(name):
            raise InputError(f"the name '{name}' is taken by a field of the result; rename the {default}")
        if name.casefold() in map(str.casefold, named):
            raise InputError(
                f"the name '{name}' is taken; give each {default} one of its own, whatever the letter case"
            )
        named[name] = item
    return named


def listed(given: Any) -> tuple[Any, ...]:
    """A list, a single item or None as a tuple."""
    return tuple(given) if isinstance(given, list | tuple) else () if given is None else (given,)


def _integrals_of(terms: Any) -> ufl.Form:
    """The sum of the forms among `terms`."""
    forms = [term for term in listed(terms) if isinstance(term, ufl.Form)]
    return forms[0] if len(forms) == 1 else ufl.Form([part for form in forms for part in form.integrals()])
