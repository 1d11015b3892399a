"""Filling a function of any space from data, and the pieces of a mixed one."""

import inspect
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from ocp_dolfinx._pointwise.interpreter import evaluate_at
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import shared_failure
from ocp_dolfinx._runtime.private_api import same
from ocp_dolfinx._runtime.tensors import cut_into


def interpolate(function: fem.Function, data: Any, name: str) -> None:
    """Fill `function` from a number, UFL, a function of points, or a list with one for each subspace.

    Collective. `name` is what an error message calls the data.
    """
    space, count = function.function_space, int(np.prod(function.ufl_shape))
    is_expression, is_number = isinstance(data, ufl.core.expr.Expr), isinstance(data, int | float | np.number)
    if is_expression and data.ufl_shape not in ((), function.ufl_shape):
        raise InputError(f"{name} has the shape {data.ufl_shape}, but needs {function.ufl_shape}")
    if isinstance(data, fem.Function) and data.function_space == space:
        function.x.array[:] = data.x.array
    elif space.ufl_element().is_real and isinstance(data, list | tuple | np.ndarray):
        return interpolate(function, ufl.as_tensor(np.array(data, dtype=object).tolist()), name)
    elif space.ufl_element().is_mixed or isinstance(data, list | tuple | np.ndarray):
        entries = by_subspace(space, data, name)
        for index, piece in enumerate(pieces_to_fill(function)):
            interpolate(piece, entries[index], name)
        return
    elif is_expression and not all(
        same(f.function_space.mesh, space.mesh) for f in extract_coefficients(data)
    ):
        raise InputError(f"{name} holds a function on another mesh; carry it over with read_function")
    elif is_number and (space.element.interpolation_ident or not data):
        function.x.array[:] = data
    elif is_expression and extract_coefficients(data):
        whole = data if data.ufl_shape or count == 1 else ufl.as_vector([data] * count)
        function.interpolate(fem.Expression(whole, space.element.interpolation_points, comm=space.mesh.comm))
    elif is_expression or is_number or callable(data):

        def at(x: np.ndarray) -> np.ndarray:
            if is_expression:
                values = evaluate_at(data, x).reshape(x.shape[1], -1).T
            else:
                values = data if is_number else called_at(data, x, name)
            return broadcast_values(values, (count, x.shape[1]), name).astype(float)

        with shared_failure(space.mesh.comm):
            function.interpolate(at)
    else:
        raise InputError(
            f"{name} must be a number, a UFL expression or a function, not {type(data).__name__}"
        )
    function.x.scatter_forward()


def called_at(function: Callable[..., Any], x: np.ndarray, name: str) -> Any:
    """A user's function at the points x."""
    try:
        return function(x)
    except TypeError:
        if not needs_two_arguments(function):
            raise
    raise InputError(
        f"{name} must be a function of the points alone. For one of x and t give "
        "time.function(space, lambda x, t: ...), or a UFL expression in time.t"
    )


def needs_two_arguments(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return True
    except ValueError:  # A compiled function may have no signature.
        pass
    return False


def broadcast_values(values: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    """What a user's function of points has returned, in the `shape` whose last axis has the points."""
    try:
        return np.broadcast_to(values, shape)
    except ValueError:
        raise InputError(
            f"{name} must return an array of shape {shape} for points x of shape (3, {shape[-1]})"
        ) from None


def by_subspace(space: fem.FunctionSpace, data: Any, name: str) -> list[Any]:
    """Split the data into one entry for each subspace of a mixed or vector-valued space."""
    shapes = [space.sub(index).value_shape for index in range(space.num_sub_spaces)]
    if isinstance(data, int | float | np.number):
        return [data] * len(shapes)
    if isinstance(data, ufl.core.expr.Expr):
        return cut_into(data, shapes) if data.ufl_shape else [data] * len(shapes)
    if not shapes:
        raise InputError(f"{name} must be one number, UFL expression or function, and not a list or an array")
    if not isinstance(data, list | tuple | np.ndarray) or len(data) != len(shapes):
        raise InputError(f"{name} must be a list with one entry for each of its {len(shapes)} parts")
    return list(data)


def pieces_of(function: fem.Function) -> list[fem.Function]:
    """Each part of a mixed function or of a list of states, in a space of its own. Collective."""
    return [view.collapse() if view.function_space.component() else view for view in function.split()]


def pieces_to_fill(function: fem.Function) -> Iterator[fem.Function]:
    """The same. What the caller puts into each is in the function by the end of the loop."""
    for view, piece in zip(function.split(), pieces_of(function), strict=True):
        yield piece
        if piece is not view:
            view.interpolate(piece)
        view.x.scatter_forward()
