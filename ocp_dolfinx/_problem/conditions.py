"""Which of the state's functions a Dirichlet condition, or a subspace, belongs to."""

from collections.abc import Callable, Container
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from ocp_dolfinx._problem.state_values import StateValues, restriction_of
from ocp_dolfinx._problem.statement import Statement, cached_for_problem, constraints_of
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.private_api import has_same_numbering, is_subspace
from ocp_dolfinx._ufl.blocks import blocks_of, owned_size, parts_of


def block_of(problem: Statement, space: Any, misfit: str = "a space is not that of y") -> int:
    """The state's block that `space` is, or is a subspace of. If none is, `misfit` says so. Collective."""
    blocks = blocks_of(problem.y.function_space)
    found = [k for k, block in enumerate(blocks) if is_subspace(space, block)]
    # Conditions are made before the constraint that takes them, and so not on its space.
    constrained = [k for k, constraint in enumerate(constraints_of(problem)) if constraint is not None]
    found = found or [k for k in constrained if has_same_numbering(space, blocks[k])]
    if found[1:]:
        raise InputError(
            f"y[{found[0]}] and y[{found[1]}] have the same space, so a condition or a control on it could "
            "mean either; give each function a space of its own, such as V.clone(), and use that"
        )
    if not found:
        raise InputError(misfit)
    return found[0]


@cached_for_problem
def condition_blocks(problem: Statement) -> list[int]:
    rule = "bcs must list Dirichlet conditions on y's space, or on a subspace that is not collapsed"
    if not all(isinstance(condition, fem.DirichletBC) for condition in problem.bcs):
        raise InputError(rule)
    return [block_of(problem, condition.function_space, rule) for condition in problem.bcs]


def _on_local_dofs(
    problem: Statement, background: Any, fill: Callable[[int, fem.DirichletBC, np.ndarray], object]
) -> np.ndarray:
    """The state's own dofs and then its ghosts. Each condition, with its number, fills its block."""
    parts = parts_of(problem.y)
    arrays = [np.full(len(part.x.array), background) for part in parts]
    for number, (condition, block) in enumerate(zip(problem.bcs, condition_blocks(problem), strict=True)):
        fill(number, condition, arrays[block])
    halves = [np.split(a, [owned_size(part.function_space)]) for a, part in zip(arrays, parts, strict=True)]
    return np.concatenate([own for own, _ in halves] + [ghosts for _, ghosts in halves])


def prescribed_values(problem: Statement, conditions: Container[fem.DirichletBC] | None = None) -> np.ndarray:
    """Those of the `conditions`, by default of all, and zero at the other local dofs."""

    def fill(_: int, condition: fem.DirichletBC, values: np.ndarray) -> None:
        if conditions is None or condition in conditions:
            condition.set(values)

    return _on_local_dofs(problem, 0.0, fill)


def holding_conditions(problem: Statement) -> np.ndarray:
    """For each local dof the number of the last condition that has it, or -1."""
    return _on_local_dofs(
        problem, np.int16(-1), lambda number, each, values: np.put(values, each.dof_indices()[0], number)
    )


def restriction_in(problem: Statement, control: StateValues) -> PETSc.Mat:
    """A new matrix that takes the problem's state to the dofs of a Dirichlet or initial control."""
    return restriction_of(control, problem.y.function_space, block_of(problem, control.space))
