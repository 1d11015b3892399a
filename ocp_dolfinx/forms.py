"""The optimality system of `minimise J(y, u) subject to F(y, u; v) = 0`, as plain UFL.

All forms derive from the Lagrangian `J(y, u) - F(y, u; p)`. Functions that return a pair `(a, L)`
give a linear equation for `LinearProblem`. `J` is taken as it is: add `control.cost_form` to it to
include the control's cost. Compile with `entity_maps=control.entity_maps`. For several controls, `u` and
`du` are lists, and so are the gradient and the Hessian's action.
"""

from typing import Any

import ufl

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._ufl import integrals
from ocp_dolfinx._ufl.dependencies import require_no_views
from ocp_dolfinx._ufl.integrals import has_degree, unify_subdomains

__all__ = [
    "adjoint",
    "gradient",
    "hessian",
    "lagrangian",
    "linearized",
    "nonlinear_state",
    "second_adjoint",
    "state",
]


def _derivative(form: ufl.Form, function: Any, direction: Any = None) -> ufl.Form:
    require_no_views(form, "a form", function, "the function that it is differentiated by")
    return integrals.derivative(form, function, direction)


def _linear_form(form: ufl.Form, test: Any) -> ufl.Form:
    """A form that DOLFINx can compile even if it vanishes."""
    return ufl.ZeroBaseForm((test,)) if form.empty() else unify_subdomains(form)


def _test(function: Any) -> Any:
    return ufl.TestFunction(function.ufl_function_space())


def state(F: ufl.Form, y: Any) -> tuple[ufl.Form, ufl.Form]:
    """`(a, L)` of a state equation that is linear in `y`."""
    if not has_degree(F, [y], 1):
        raise InputError("the state equation is nonlinear in y; use forms.nonlinear_state")
    load = ufl.replace(ufl.algorithms.expand_derivatives(F), {y: ufl.zero(*y.ufl_shape)})
    return unify_subdomains(_derivative(F, y)), _linear_form(-load, _test(y))


def nonlinear_state(F: ufl.Form, y: Any) -> tuple[ufl.Form, ufl.Form]:
    """The residual and its Jacobian, for `NonlinearProblem`."""
    return unify_subdomains(F), unify_subdomains(_derivative(F, y))


def lagrangian(F: ufl.Form, J: ufl.Form, p: Any) -> ufl.Form:
    """The functional `J(y, u) - F(y, u; p)`."""
    weighted = F if F.empty() else -ufl.replace(F, {F.arguments()[0]: p})
    return unify_subdomains(ufl.Form([*J.integrals(), *weighted.integrals()]))


def adjoint(F: ufl.Form, J: ufl.Form, y: Any) -> tuple[ufl.Form, ufl.Form]:
    """`(a, L)` for the adjoint `p`, which is zero where `y` has Dirichlet data."""
    return unify_subdomains(ufl.adjoint(_derivative(F, y))), _linear_form(_derivative(J, y), _test(y))


def gradient(F: ufl.Form, J: ufl.Form, u: Any, p: Any) -> ufl.Form:
    """The derivative of `J(y(u), u)`, a linear form on the control's space."""
    if isinstance(u, list | tuple):
        return [gradient(F, J, one, p) for one in u]
    return _linear_form(_derivative(lagrangian(F, J, p), u), _test(u))


def _pairs(u: Any, du: Any) -> list[tuple[Any, Any]]:
    return list(zip(u, du, strict=True)) if isinstance(u, list | tuple) else [(u, du)]


def _variation(form: ufl.Form, *pairs: tuple[Any, Any]) -> ufl.Form:
    return ufl.Form([integral for pair in pairs for integral in _derivative(form, *pair).integrals()])


def linearized(F: ufl.Form, y: Any, u: Any, du: Any) -> tuple[ufl.Form, ufl.Form]:
    """`(a, L)` for the change `dy` of the state in the direction `du`; zero Dirichlet data."""
    return unify_subdomains(_derivative(F, y)), _linear_form(-_variation(F, *_pairs(u, du)), _test(y))


def second_adjoint(
    F: ufl.Form, J: ufl.Form, y: Any, u: Any, p: Any, dy: Any, du: Any
) -> tuple[ufl.Form, ufl.Form]:
    """`(a, L)` for the change `dp` of the adjoint; zero Dirichlet data."""
    load = _variation(_derivative(lagrangian(F, J, p), y), (y, dy), *_pairs(u, du))
    return adjoint(F, J, y)[0], _linear_form(load, _test(y))


def hessian(F: ufl.Form, J: ufl.Form, y: Any, u: Any, p: Any, dy: Any, du: Any, dp: Any) -> ufl.Form:
    """The Hessian of `J(y(u), u)` applied to `du`, a linear form on the control's space."""
    whole, pairs = lagrangian(F, J, p), _pairs(u, du)
    rows = [
        _linear_form(_variation(_derivative(whole, one), (y, dy), *pairs, (p, dp)), _test(one))
        for one, _ in pairs
    ]
    return rows if isinstance(u, list | tuple) else rows[0]
