"""A control that varies in time."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc

from ocp_dolfinx._controls.repeated_space import RepeatedSpace
from ocp_dolfinx._controls.unknown import Unknown
from ocp_dolfinx._fem.assembler import Assembler
from ocp_dolfinx._interfaces import Vector
from ocp_dolfinx._linalg.matrices import multiply
from ocp_dolfinx._linalg.products import explicit_sum
from ocp_dolfinx._problem.controls import Control, control_weights
from ocp_dolfinx._problem.dirichlet import DirichletControl
from ocp_dolfinx._problem.state_values import restriction_of


class VaryingUnknown(Unknown):
    """The `Unknown` of a control that is constant on each time step.

    `smoothing` is the weight in space, or else that in time. `stiffness` has both terms, relative to it.
    """

    space: RepeatedSpace

    def __init__(self, assembler: Assembler, name: str, declared: Control, space: RepeatedSpace) -> None:
        self.base = space.base
        super().__init__(assembler, name, declared, space)
        self._in_space, self._in_time = control_weights(declared)[2:]
        self.smoothing = self._in_space or self._in_time

    def tiled(self, values: Vector) -> Vector:
        """The vector of all steps that has the same `values` in each."""
        return np.tile(values, self.space.count)

    @cached_property
    def pinned(self) -> Vector:
        """For each step, the values that Dirichlet data prescribe for the control; NaN at the other dofs."""
        assembler, declared = self._assembler, self.declared
        if self.trace is None or not assembler.held_in_time(list(assembler.problem.bcs)):
            return self.tiled(
                np.full(self.size // self.space.count, np.nan) if self.trace is None else self.trace.pinned
            )
        assert isinstance(declared, DirichletControl)
        restriction, rows = assembler.own(restriction_of(declared)), []
        for time in self.space.steps.middles.tolist():
            assembler.set_time(time)
            rows.append(
                multiply(restriction, assembler.prescribed()[: assembler.size]) + 0 * self.trace.pinned
            )
        return np.concatenate(rows)

    @property
    def _cellwise_space(self) -> Any:
        return self.space.cellwise

    def _least_curvature(self) -> float:
        weights = [self._in_time / self.space.steps.end**2]
        weights.append(self._in_space / self._extent() ** 2 if self._in_space else 0.0)
        return min(weight for weight in weights if weight)

    def _in_steps(self, in_time: Any, in_space: PETSc.Mat) -> PETSc.Mat:
        return self._assembler.own(self.space.kronecker(in_time, in_space))

    @cached_property
    def _base_mass(self) -> PETSc.Mat:
        if self.base.continuous:
            return self._matrix(lambda function: function)
        return self._assembler.own(explicit_sum(self.space.comm, [self.base.mass(np.ones(self.base.size))]))

    @cached_property
    def mass_matrix(self) -> PETSc.Mat:
        import scipy.sparse

        return self._in_steps(scipy.sparse.diags(self.space.steps.lengths), self._base_mass)

    @cached_property
    def stiffness(self) -> PETSc.Mat:
        """The matrix of the smoothing. Its time derivative is the difference quotient of adjacent steps."""
        import scipy.sparse

        steps, parts = self.space.steps, []
        if self._in_space:
            weights = self._in_space / self.smoothing * scipy.sparse.diags(steps.lengths)
            parts.append(self._in_steps(weights, self._matrix(ufl.grad)))
        if self._in_time:
            identity = scipy.sparse.identity(steps.count, format="csr")
            differences = identity[1:] - identity[:-1]
            quotients = differences.multiply(1 / np.diff(steps.middles)[:, None])
            weights = self._in_time / self.smoothing * (differences.T @ quotients)
            parts.append(self._in_steps(weights, self._base_mass))
        return self._assembler.own(explicit_sum(self.space.comm, parts))
