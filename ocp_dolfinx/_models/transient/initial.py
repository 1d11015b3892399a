"""The state at the time zero, as a function of the controls of all times."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from ocp_dolfinx._fem.assembler import Assembler
from ocp_dolfinx._fem.components import Subspace, members
from ocp_dolfinx._fem.liftings import Liftings, ParametricValues, at_nodes, dirichlet_expressions_at_nodes
from ocp_dolfinx._interfaces import Vector
from ocp_dolfinx._linalg.matrices import multiply
from ocp_dolfinx._linalg.products import Selection, product, transposed
from ocp_dolfinx._pointwise.interpolation import by_subspace, interpolate
from ocp_dolfinx._problem.conditions import restriction_in
from ocp_dolfinx._problem.initial import InitialControl
from ocp_dolfinx._problem.statement import expressions_in, parameter_functions
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._ufl.dependencies import holds

type Places = Sequence[tuple[fem.Function, slice]]


class InitialState(NamedTuple):
    """The sum of the `given` vector and of what the controls set."""

    given: Vector
    liftings: Liftings

    def at(self, controls: Vector) -> Vector:
        return self.given + self.liftings.values(controls)


def initial_state(
    assembler: Assembler, places: Places, length: int, dirichlet_time: float | None
) -> InitialState:
    """`places` has each control's function with its dofs in the first step, among the `length` of all.

    With a `dirichlet_time`, the conditions' values at that time replace the initial ones.
    """
    problem, comm = assembler.problem, assembler.comm
    assert problem.time is not None and assembler.clock is not None
    function = problem.y.copy()
    is_fixed = ((assembler.condition_of_dof >= 0) | assembler.is_slave) & (dirichlet_time is not None)
    data, expressions = _without_parameters(
        Subspace(problem.y.function_space, 0), problem.initial, parameter_functions(problem)
    )
    problem.time.timeline.show(0.0, data)
    interpolate(function, 0.0 if data is None else data, "the initial value")
    assembler.clock.forget_shown()
    given, matrices, is_set = assembler.read(function), [], np.zeros(assembler.size)
    if anywhere(comm, not np.isfinite(given).all()):
        raise InputError("the initial value is not finite: NaN or infinite somewhere")
    for control, (_, part) in zip(problem.controls.values(), places, strict=True):
        if isinstance(control, InitialControl):
            restriction = assembler.own(restriction_in(problem, control))
            is_set += multiply(restriction, np.ones(part.stop - part.start), transpose=True)
            matrices.append(
                product(
                    1.0 - is_fixed,
                    assembler.states.inverse,
                    transposed(restriction),
                    Selection(comm, part, length),
                )
            )
    if anywhere(comm, (is_set > 1).any()):
        raise InputError("two initial controls set the same part of the state")
    given, is_left = np.where(is_set, 0.0, given), (is_set == 0) & ~is_fixed & ~assembler.is_slave
    pieces = {0.0: [piece for space, value in expressions for piece in at_nodes(space, value, is_left)]}
    if dirichlet_time is not None:
        assembler.set_time(dirichlet_time)
        given = np.where(is_fixed, assembler.prescribed()[: assembler.size], given)
        pieces[dirichlet_time] = dirichlet_expressions_at_nodes(assembler)
    parametric = [
        ParametricValues(assembler, own, places, length, time) for time, own in pieces.items() if own
    ]
    return InitialState(given, Liftings(matrices, parametric))


def _without_parameters(
    subspace: Subspace, data: Any, parameters: Sequence[fem.Function]
) -> tuple[Any, list[tuple[Subspace, Any]]]:
    """The data with zero for each expression that holds a parameter, and those with their subspaces."""
    if not any(holds(part, function) for part in expressions_in(data) for function in parameters):
        return data, []
    space = subspace.space
    if not isinstance(data, list | tuple):
        if data.ufl_shape not in ((), space.value_shape):
            shapes = f"the shape {data.ufl_shape}, but needs {space.value_shape}"
            raise InputError(f"the initial value has {shapes}")
        if not space.ufl_element().is_mixed:
            return 0.0, [(subspace, data)]
    entries, starts = by_subspace(space, data, "the initial value"), [each.first for each in members(space)]
    parts = [
        _without_parameters(
            Subspace(space.sub(k), subspace.first + (starts[k] if starts else 0)), entry, parameters
        )
        for k, entry in enumerate(entries)
    ]
    return [rest for rest, _ in parts], [each for _, found in parts for each in found]
