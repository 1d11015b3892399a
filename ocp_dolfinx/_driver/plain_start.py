"""A control's start from plain values: numbers, arrays, functions or a `Series`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem

from ocp_dolfinx._controls.unknown import Unknown
from ocp_dolfinx._driver.series import Series
from ocp_dolfinx._fem.assembler import Assembler
from ocp_dolfinx._interfaces import Vector
from ocp_dolfinx._pointwise.interpolation import needs_two_arguments
from ocp_dolfinx._problem.controls import interpolant
from ocp_dolfinx._problem.statement import expressions_in
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere, shared_failure
from ocp_dolfinx._runtime.private_api import same
from ocp_dolfinx._ufl.blocks import owned_size


def plain_start(assembler: Assembler, unknown: Unknown, given: Any, times: np.ndarray | None) -> Vector:
    """The optimizer's vector of a control. It has values at each of the `times`; None if it is steady."""
    try:
        if times is not None and (rows := _by_step(assembler, unknown, given, times)) is not None:
            return np.concatenate([_at_one_time(assembler, unknown, row) for row in rows])
        if isinstance(given, Series):
            raise InputError("a Series does not fit a steady control")
        if _is_expression(given):
            return interpolant(unknown.declared, unknown.space, "it", given)
        return unknown.tiled(_at_one_time(assembler, unknown, given))
    except InputError as error:
        raise InputError(f"the start of the control '{unknown.name}': {error}") from error


def _is_expression(given: Any) -> bool:
    """Whether it is UFL, which may hold the time."""
    return not isinstance(given, fem.Function) and bool(expressions_in(given))


def _by_step(assembler: Assembler, unknown: Unknown, given: Any, times: np.ndarray) -> Any:
    """What is given for each step; None if it is one thing for all."""
    if isinstance(given, Series):
        return map(given, np.minimum(times, given.end))
    if _is_expression(given) or isinstance(given, fem.Function):
        return None
    if callable(given) and not unknown.is_field:
        return map(given, times.tolist())
    if callable(given) and needs_two_arguments(given):
        return (partial(_at_points, given, time) for time in times.tolist())
    if not isinstance(given, list | tuple | np.ndarray):
        return None
    if _numbers(assembler, given).ndim != 1 + (unknown.is_field or len(unknown.declared.shape)):
        return None
    if anywhere(assembler.comm, len(given) != len(times)):
        raise InputError(f"it has values for {len(given)} steps, but there are {len(times)}")
    return given


def _at_points(function: Callable[..., Any], time: float, x: np.ndarray) -> Any:
    return function(x, time)


def _at_one_time(assembler: Assembler, unknown: Unknown, given: Any) -> Vector:
    declared = unknown.declared
    if isinstance(given, fem.Function) and unknown.is_field:
        if (
            not (declared.entity_maps and same(given.function_space.mesh, declared.domain.mesh))
            or declared.layout.has_own_mesh
        ):
            return unknown.carried(given)
    elif isinstance(given, fem.Function):
        given = declared.layout.space.shared(assembler.read(given))
    if callable(given) and unknown.is_field:
        return interpolant(declared, unknown.base, "it", given)
    numbers = _numbers(assembler, given)
    if not anywhere(assembler.comm, numbers.shape not in ((), declared.shape)):
        return interpolant(declared, unknown.base, "it", numbers.tolist())
    function, size = declared.function.copy(), owned_size(declared.function.function_space)
    fits = unknown.is_field and numbers.shape in ((size,), function.x.array.shape)
    if anywhere(assembler.comm, not fits):
        wanted = "a value for each of the rank's dofs" if unknown.is_field else f"the shape {declared.shape}"
        raise InputError(f"an array needs {wanted}, or a row of that kind for each time step")
    function.x.array[:size] = numbers[:size]
    function.x.scatter_forward()
    return unknown.carried(function)


def _numbers(assembler: Assembler, given: Any) -> np.ndarray:
    with shared_failure(assembler.comm):
        try:
            numbers = np.asarray(given, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"give numbers, a function or a Series, not {given!r:.60}") from None
        if not np.isfinite(numbers).all():
            raise InputError("its values are not finite")
    return numbers
