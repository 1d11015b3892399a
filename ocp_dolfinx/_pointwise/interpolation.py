"""Filling a function of any Lagrange space from data."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from ocp_dolfinx._pointwise.interpreter import evaluate_at
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import shared_failure
from ocp_dolfinx._runtime.private_api import same


def interpolate(function: fem.Function, data: Any, name: str) -> None:
    """Fill `function` from a number, UFL, a function of points, or a list with one for each subspace.

    Collective. `name` is what an error message calls the data.
    """
    space, count = function.function_space, int(np.prod(function.ufl_shape))
    is_expression = isinstance(data, ufl.core.expr.Expr)
    if is_expression and data.ufl_shape not in ((), function.ufl_shape):
        raise InputError(f"{name} has the shape {data.ufl_shape}, and not {function.ufl_shape}")
    if is_expression and not all(same(f.function_space.mesh, space.mesh) for f in extract_coefficients(data)):
        raise InputError(f"{name} holds a function on another mesh; carry it over with read_function")
    if isinstance(data, fem.Function) and data.function_space == space:
        function.x.array[:] = data.x.array
    elif isinstance(data, int | float | np.number):
        function.x.array[:] = data
    elif space.ufl_element().is_mixed or isinstance(data, list | tuple | np.ndarray):
        for index, part in enumerate(by_subspace(space, data, name)):
            piece = function.sub(index).collapse()
            interpolate(piece, part, name)
            function.sub(index).interpolate(piece)
    elif is_expression and extract_coefficients(data):
        whole = data if data.ufl_shape or count == 1 else ufl.as_vector([data] * count)
        function.interpolate(fem.Expression(whole, space.element.interpolation_points, comm=space.mesh.comm))
    elif is_expression or callable(data):

        def at(x: np.ndarray) -> np.ndarray:
            values = evaluate_at(data, x).reshape(x.shape[1], -1).T if is_expression else data(x)
            return np.broadcast_to(values, (count, x.shape[1])).astype(float)

        with shared_failure(space.mesh.comm):
            function.interpolate(at)
    else:
        raise InputError(
            f"{name} must be a number, a UFL expression or a function, not {type(data).__name__}"
        )
    function.x.scatter_forward()


def by_subspace(space: fem.FunctionSpace, data: Any, name: str) -> list[Any]:
    """Split the data into one entry for each subspace of a mixed or vector-valued space."""
    shapes = [part.reference_value_shape for part in space.ufl_element().sub_elements]
    if isinstance(data, ufl.core.expr.Expr):
        entries = iter(data if data.ufl_shape else [data] * space.ufl_element().reference_value_size)
        return [
            ufl.as_vector([next(entries) for _ in range(*shape)]) if shape else next(entries)
            for shape in shapes
        ]
    if not isinstance(data, list | tuple | np.ndarray) or len(data) != len(shapes):
        raise InputError(f"{name} must have one entry for each of the state's {len(shapes)} parts")
    return list(data)
