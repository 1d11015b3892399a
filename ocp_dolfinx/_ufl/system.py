"""What `ocp_dolfinx.forms` takes and returns: checked forms in one state, and blocks for DOLFINx."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._ufl.blocks import (
    CompoundSpace,
    StackedFunction,
    StackedSpace,
    blocks_of,
    concrete_forms,
    part_swaps,
    parts_of,
)
from ocp_dolfinx._ufl.dependencies import require_no_views
from ocp_dolfinx._ufl.integrals import derivative, unify_subdomains
from ocp_dolfinx._ufl.stacking import checked_parts, stacked_form, stacked_function


def lagrangian_of(F: ufl.Form, J: ufl.Form, p: Any) -> ufl.Form:
    """`J - F(p)`. Each of them may be empty."""
    weighted = F if F.empty() else -ufl.replace(F, {F.arguments()[0]: p})
    return ufl.Form([*J.integrals(), *weighted.integrals()])


def variation(form: ufl.Form, *pairs: tuple[Any, Any]) -> ufl.Form:
    """The sum of the form's derivatives, one for each pair of a function and its direction, or None."""
    for function, _ in pairs:
        if not isinstance(function, ufl.Coefficient):
            raise InputError(
                f"a control must be a function, such as control.function, not {type(function).__name__}"
            )
        for part in parts_of(function):
            require_no_views(form, "a form", part, "the function that it is differentiated by")
    return ufl.Form([integral for pair in pairs for integral in derivative(form, *pair).integrals()])


def checked_integral(J: Any) -> ufl.Form:
    if not isinstance(J, ufl.Form) or J.arguments():
        raise InputError(
            "J must be an integral without test or trial functions; ReducedFunctional takes other terms"
        )
    return J


def _blocks(form: ufl.Form, counts: tuple[int, ...]) -> np.ndarray:
    """An array of that shape with the form of each block, or None."""
    if any(
        isinstance(v.ufl_function_space(), CompoundSpace)
        and not isinstance(v.ufl_function_space(), StackedSpace)
        for v in form.arguments()
    ):
        raise InputError(
            "forms cannot differentiate by a control on a mesh of its own; use a ReducedFunctional"
        )
    found = np.full(counts, None)
    for indices, piece in concrete_forms(form):
        found[indices] = piece if found[indices] is None else found[indices] + piece
    for indices in np.ndindex(counts):
        found[indices] = found[indices] and unify_subdomains(found[indices])
    return found


def as_plain(functional: ufl.Form) -> ufl.Form:
    return _blocks(functional, ())[()] or functional


def as_linear(form: ufl.Form, function: Any) -> ufl.Form:
    """A form on the function's space, which DOLFINx can compile even if it vanishes."""
    return _blocks(form, (1,))[0] or ufl.ZeroBaseForm((ufl.TestFunction(function.ufl_function_space()),))


class System:
    """The residual `F` in one function `y`, from what a user has given. A message calls the latter `name`."""

    def __init__(self, F: Any, y: Any, name: str = "y") -> None:
        if isinstance(y, list | tuple):
            parts = checked_parts(y, name)
            y = stacked_function(
                parts, max((part.function_space.mesh for part in parts), key=lambda mesh: mesh.topology.dim)
            )
        self._is_list = isinstance(y, StackedFunction)
        if not isinstance(y, ufl.Coefficient):
            raise InputError(f"{name} must be a function or a list of them, not {type(y).__name__}")
        F = stacked_form(F, y, "F", _has_same_elements) if self._is_list else F
        arguments = list(F.arguments()) if isinstance(F, ufl.Form) else []
        if len(arguments) != 1 or arguments[0].ufl_shape != y.ufl_shape:
            raise InputError(
                f"F must be a form with one test function of {name}'s space and no trial function: write the "
                f"function y in place of that. If F has blocks, {name} must be a list of functions"
            )
        self.F, self.y, self._spaces = F, y, blocks_of(y.ufl_function_space())

    def objective(self, J: Any) -> ufl.Form:
        swaps = part_swaps(self.y)
        return ufl.replace(checked_integral(J), swaps) if swaps else checked_integral(J)

    def like_state(self, given: Any, name: str) -> Any:
        """The adjoint or a direction as one function."""
        if not self._is_list:
            return given
        parts = checked_parts(given, name) if isinstance(given, list | tuple) else []
        if [part.ufl_shape for part in parts] != [part.ufl_shape for part in self.y.parts]:
            raise InputError(f"{name} must list a function like each in y")
        return StackedFunction(self.y.function_space, parts)

    def jacobian(self) -> ufl.Form:
        jacobian = variation(self.F, (self.y, None))
        if jacobian.empty():
            raise InputError("F does not depend on the state y")
        return jacobian

    def operator(self, form: ufl.Form) -> Any:
        """A bilinear form as DOLFINx takes it. Each row and each column has a block."""
        blocks = _blocks(form, (len(self._spaces),) * 2)
        for k, space in enumerate(self._spaces):
            if not (any(blocks[k]) and any(blocks[:, k])):
                raise InputError(f"F has no equation for y[{k}], or does not depend on it")
            blocks[k, k] = blocks[k, k] or ufl.ZeroBaseForm(
                (ufl.TestFunction(space), ufl.TrialFunction(space))
            )
        return blocks.tolist() if self._is_list else blocks.item()

    def load(self, form: ufl.Form) -> Any:
        """Likewise for a linear form."""
        blocks = zip(_blocks(form, (len(self._spaces),)), self._spaces, strict=True)
        found = [block or ufl.ZeroBaseForm((ufl.TestFunction(space),)) for block, space in blocks]
        return found if self._is_list else found[0]


def _has_same_elements(first: Any, second: fem.FunctionSpace) -> bool:
    return first.ufl_element() == second.ufl_element() and first.ufl_domain() == second.ufl_domain()
