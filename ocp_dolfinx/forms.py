"""The optimality system of `minimise J(y, u) subject to F(y, u; v) = 0`, as plain UFL.

All forms derive from the Lagrangian `J(y, u) - F(y, u; p)`. Functions that return a pair `(a, L)`
give a linear equation for `LinearProblem`. `J` is taken as it is: add `control.cost_form` to it to
include the control's cost. Compile with `entity_maps=control.entity_maps`. For several controls, `u` and
`du` are lists, and so are the gradient and the Hessian's action.

Call the functions on all ranks. Those that differentiate raise `InputError` if a form holds a part of `y` or
`u` that was taken with `.sub(i)` or `.split()`, which UFL treats as fixed data.
"""

from collections.abc import Sequence
from typing import Any

import ufl
from dolfinx import fem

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

type Functions = fem.Function | Sequence[fem.Function]


def _derivative(form: ufl.Form, function: Any, direction: Any = None) -> ufl.Form:
    require_no_views(form, "a form", function, "the function that it is differentiated by")
    return integrals.derivative(form, function, direction)


def _linear_form(form: ufl.Form, test: Any) -> ufl.Form:
    """A form that DOLFINx can compile even if it vanishes."""
    return ufl.ZeroBaseForm((test,)) if form.empty() else unify_subdomains(form)


def _test(function: Any) -> Any:
    return ufl.TestFunction(function.ufl_function_space())


def state(F: ufl.Form, y: fem.Function) -> tuple[ufl.Form, ufl.Form]:
    """The state equation `a(y, v) = L(v)`, where F is linear in `y`.

    Args:
        F: The state equation's residual, with a test function of the state's space.
        y: The state.

    Returns:
        The bilinear form `a` and the linear form `L`.

    Raises:
        InputError: F is nonlinear in `y`.

    Example:
        >>> V = fem.functionspace(ocp.mesh.rectangle(MPI.COMM_WORLD).mesh, ("Lagrange", 1))
        >>> y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
        >>> a, L = ocp.forms.state((ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - u) * v) * ufl.dx, y)
        >>> len(a.arguments()), len(L.arguments())
        (2, 1)
    """
    if not has_degree(F, [y], 1):
        raise InputError("the state equation is nonlinear in y; use forms.nonlinear_state")
    load = ufl.replace(ufl.algorithms.expand_derivatives(F), {y: ufl.zero(*y.ufl_shape)})
    return unify_subdomains(_derivative(F, y)), _linear_form(-load, _test(y))


def nonlinear_state(F: ufl.Form, y: fem.Function) -> tuple[ufl.Form, ufl.Form]:
    """The state equation for DOLFINx's `NonlinearProblem`.

    Args:
        F: The state equation's residual, with a test function of the state's space.
        y: The state.

    Returns:
        The residual and its Jacobian.

    Example:
        >>> V = fem.functionspace(ocp.mesh.rectangle(MPI.COMM_WORLD).mesh, ("Lagrange", 1))
        >>> y = fem.Function(V)
        >>> residual, jacobian = ocp.forms.nonlinear_state((y**3 + y - 1) * ufl.TestFunction(V) * ufl.dx, y)
        >>> len(jacobian.arguments())
        2
    """
    return unify_subdomains(F), unify_subdomains(_derivative(F, y))


def lagrangian(F: ufl.Form, J: ufl.Form, p: fem.Function) -> ufl.Form:
    """The Lagrangian `J(y, u) - F(y, u; p)`.

    Args:
        F: The state equation's residual, with a test function of the state's space.
        J: The objective, an integral.
        p: The adjoint, in the state's space.

    Returns:
        An integral without test functions.

    Example:
        >>> V = fem.functionspace(ocp.mesh.rectangle(MPI.COMM_WORLD).mesh, ("Lagrange", 1))
        >>> y, u, p = (fem.Function(V) for _ in range(3))
        >>> ocp.forms.lagrangian((y - u) * ufl.TestFunction(V) * ufl.dx, y**2 * ufl.dx, p).arguments()
        ()
    """
    weighted = F if F.empty() else -ufl.replace(F, {F.arguments()[0]: p})
    return unify_subdomains(ufl.Form([*J.integrals(), *weighted.integrals()]))


def adjoint(F: ufl.Form, J: ufl.Form, y: fem.Function) -> tuple[ufl.Form, ufl.Form]:
    """The adjoint equation `a(p, v) = L(v)`. The adjoint is zero where `y` has Dirichlet data.

    Args:
        F: The state equation's residual, with a test function of the state's space.
        J: The objective, an integral.
        y: The state.

    Returns:
        The transposed Jacobian `a` of F, and the derivative `L` of J by `y`.

    Example:
        >>> V = fem.functionspace(ocp.mesh.rectangle(MPI.COMM_WORLD).mesh, ("Lagrange", 1))
        >>> y, u = fem.Function(V), fem.Function(V)
        >>> a, L = ocp.forms.adjoint((y - u) * ufl.TestFunction(V) * ufl.dx, (y - 1) ** 2 * ufl.dx, y)
        >>> len(a.arguments()), len(L.arguments())
        (2, 1)
    """
    return unify_subdomains(ufl.adjoint(_derivative(F, y))), _linear_form(_derivative(J, y), _test(y))


def gradient(F: ufl.Form, J: ufl.Form, u: Functions, p: fem.Function) -> ufl.Form | list[ufl.Form]:
    """The derivative of `J(y(u), u)`, where `y` and `p` hold the state and the adjoint of `u`.

    Args:
        F: The state equation's residual, with a test function of the state's space.
        J: The objective, an integral.
        u: The control, or a list of controls.
        p: The adjoint, in the state's space.

    Returns:
        A linear form on the control's space; for a list of controls, a list of forms.

    Example:
        >>> V = fem.functionspace(ocp.mesh.rectangle(MPI.COMM_WORLD).mesh, ("Lagrange", 1))
        >>> y, u, p = (fem.Function(V) for _ in range(3))
        >>> derivative = ocp.forms.gradient((y - u) * ufl.TestFunction(V) * ufl.dx, y**2 * ufl.dx, u, p)
        >>> derivative.coefficients() == (p,)
        True
    """
    if isinstance(u, list | tuple):
        return [gradient(F, J, one, p) for one in u]
    return _linear_form(_derivative(lagrangian(F, J, p), u), _test(u))


def _pairs(u: Any, du: Any) -> list[tuple[Any, Any]]:
    """Each control with its direction."""
    return list(zip(u, du, strict=True)) if isinstance(u, list | tuple) else [(u, du)]


def _variation(form: ufl.Form, *pairs: tuple[Any, Any]) -> ufl.Form:
    """The sum of the form's directional derivatives, one for each pair of a function and its direction."""
    return ufl.Form([integral for pair in pairs for integral in _derivative(form, *pair).integrals()])


def linearized(F: ufl.Form, y: fem.Function, u: Functions, du: Functions) -> tuple[ufl.Form, ufl.Form]:
    """The equation `a(dy, v) = L(v)` for the change of the state. It has zero Dirichlet data.

    Args:
        F: The state equation's residual, with a test function of the state's space.
        y: The state.
        u: The control, or a list of controls.
        du: The direction, given like `u`.

    Returns:
        The Jacobian `a` of F, and minus the derivative `L` of F in the direction `du`.

    Example:
        >>> V = fem.functionspace(ocp.mesh.rectangle(MPI.COMM_WORLD).mesh, ("Lagrange", 1))
        >>> y, u, du = (fem.Function(V) for _ in range(3))
        >>> a, L = ocp.forms.linearized((y**3 + y - u) * ufl.TestFunction(V) * ufl.dx, y, u, du)
        >>> L.coefficients() == (du,)
        True
    """
    return unify_subdomains(_derivative(F, y)), _linear_form(-_variation(F, *_pairs(u, du)), _test(y))


def second_adjoint(
    F: ufl.Form, J: ufl.Form, y: fem.Function, u: Functions, p: fem.Function, dy: fem.Function, du: Functions
) -> tuple[ufl.Form, ufl.Form]:
    """The equation `a(dp, v) = L(v)` for the change of the adjoint. It has zero Dirichlet data.

    Args:
        F: The state equation's residual, with a test function of the state's space.
        J: The objective, an integral.
        y: The state.
        u: The control, or a list of controls.
        p: The adjoint, in the state's space.
        dy: The change of the state, from `linearized`.
        du: The direction, given like `u`.

    Returns:
        The bilinear form `a` of the adjoint equation, and the load `L`.

    Example:
        >>> V = fem.functionspace(ocp.mesh.rectangle(MPI.COMM_WORLD).mesh, ("Lagrange", 1))
        >>> y, u, p, dy, du = (fem.Function(V) for _ in range(5))
        >>> F, J = (y - u) * ufl.TestFunction(V) * ufl.dx, (y - 1) ** 2 * ufl.dx
        >>> a, L = ocp.forms.second_adjoint(F, J, y, u, p, dy, du)
        >>> L.coefficients() == (dy,)
        True
    """
    load = _variation(_derivative(lagrangian(F, J, p), y), (y, dy), *_pairs(u, du))
    return adjoint(F, J, y)[0], _linear_form(load, _test(y))


def hessian(
    F: ufl.Form,
    J: ufl.Form,
    y: fem.Function,
    u: Functions,
    p: fem.Function,
    dy: fem.Function,
    du: Functions,
    dp: fem.Function,
) -> ufl.Form | list[ufl.Form]:
    """The Hessian of `J(y(u), u)`, applied to `du`.

    Args:
        F: The state equation's residual, with a test function of the state's space.
        J: The objective, an integral.
        y: The state.
        u: The control, or a list of controls.
        p: The adjoint, in the state's space.
        dy: The change of the state, from `linearized`.
        du: The direction, given like `u`.
        dp: The change of the adjoint, from `second_adjoint`.

    Returns:
        A linear form on the control's space; for a list of controls, a list of forms.

    Example:
        >>> V = fem.functionspace(ocp.mesh.rectangle(MPI.COMM_WORLD).mesh, ("Lagrange", 1))
        >>> y, u, p, dy, du, dp = (fem.Function(V) for _ in range(6))
        >>> F, J = (y - u) * ufl.TestFunction(V) * ufl.dx, (y - 1) ** 2 * ufl.dx
        >>> ocp.forms.hessian(F, J, y, u, p, dy, du, dp).coefficients() == (dp,)
        True
    """
    whole, pairs = lagrangian(F, J, p), _pairs(u, du)
    rows = [
        _linear_form(_variation(_derivative(whole, one), (y, dy), *pairs, (p, dp)), _test(one))
        for one, _ in pairs
    ]
    return rows if isinstance(u, list | tuple) else rows[0]
