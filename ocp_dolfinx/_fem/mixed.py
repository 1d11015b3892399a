"""The parts of a mixed or stacked space, as the solvers of saddle point systems need them."""

from collections.abc import Callable
from functools import cache, cached_property
from itertools import repeat
from typing import Protocol

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ocp_dolfinx._fem import hierarchy
from ocp_dolfinx._fem.components import Subspace, components, field_spaces, members
from ocp_dolfinx._fem.embedding import Embedding
from ocp_dolfinx._fem.quadratic import has_quadratic_level, quadratic_prolongation
from ocp_dolfinx._linalg.matrices import multiply
from ocp_dolfinx._linalg.structure import Group, Split
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._runtime.private_api import same
from ocp_dolfinx._ufl.blocks import part_swaps
from ocp_dolfinx.mesh._domain import Domain


class _Assembler(Protocol):
    """What the parts need of an `Assembler`."""

    domain: Domain | None
    size: int
    fixed_dofs: np.ndarray
    is_slave: np.ndarray
    states: Embedding
    problem: Problem

    def matrix(self, form: ufl.Form) -> Callable[[], PETSc.Mat]: ...

    def own[T](self, petsc_object: T) -> T: ...


class MixedParts:
    """The `Parts` of an assembler's space. Each is built when it is first asked for."""

    def __init__(self, assembler: _Assembler, space: fem.FunctionSpace) -> None:
        self._assembler, self._space = assembler, space
        self._multipliers: dict[int, tuple[fem.FunctionSpace, np.ndarray, PETSc.Mat]] = {}
        self._splits: dict[int, Split] = {}

    @cached_property
    def _members(self) -> dict[int, Subspace]:
        """By their first field."""
        found, field = {}, 0
        for member in members(self._space):
            found[field] = member
            field += len(components(member.space))
        return found

    def groups(self) -> list[Group]:
        names = [part.name for part in part_swaps(self._assembler.problem.y)] or repeat(None)
        collapsed = zip(map(Subspace.collapsed, self._members.values()), names, strict=False)
        return [Group(dofs, space.dofmap.index_map_bs, name) for (space, dofs), name in collapsed]

    @property
    def scalars(self) -> list[int]:
        found = [
            field
            for field, part in self._members.items()
            if part.space.ufl_element().reference_value_size == 1
        ]
        return found if len(found) < len(self._members) else []

    def _multiplier(self, field: int) -> tuple[fem.FunctionSpace, np.ndarray, PETSc.Mat]:
        """A field's space, its own dofs, and its mass matrix."""
        if field not in self._multipliers:
            space, dofs = field_spaces(self._space)[field].collapsed()
            form = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx
            self._multipliers[field] = space, dofs, self._assembler.matrix(form)()
        return self._multipliers[field]

    def integrals(self, field: int) -> np.ndarray:
        _, dofs, mass = self._multiplier(field)
        values = np.zeros(self._assembler.size)
        values[dofs] = multiply(mass, np.ones(len(dofs)))
        return self._assembler.states.pulled_back(values) * ~self._assembler.is_slave

    def split(self, field: int) -> Split:
        if field not in self._splits:
            self._splits[field] = self._new_split(field)
        return self._splits[field]

    def _new_split(self, field: int) -> Split:
        """Split off `field` as the pressure. The other fields have a hierarchy if they are one subspace."""
        assembler = self._assembler
        pressures, pressure, mass = self._multiplier(field)
        if len(self._members) != 2 or field not in self.scalars:
            return Split(np.setdiff1d(np.arange(assembler.size), pressure), 1, [], pressure, mass)
        velocities, velocity = next(part for key, part in self._members.items() if key != field).collapsed()
        steps, domain = (
            self._hierarchy(velocities, velocity),
            hierarchy.domain_of(velocities, assembler.domain),
        )

        @cache
        def from_level_below() -> tuple[PETSc.Mat, PETSc.Mat]:
            assert domain is not None
            quadratic = quadratic_prolongation(domain, velocities, steps[-1], self._is_fixed(velocity))
            return assembler.own(quadratic), self._hierarchy(pressures, pressure)[-1]

        is_nested = (
            steps
            and has_quadratic_level(domain, velocities)
            and hierarchy.is_linear(pressures)
            and same(pressures.mesh, velocities.mesh)
        )
        block = velocities.dofmap.index_map_bs
        return Split(velocity, block, steps, pressure, mass, from_level_below if is_nested else None)

    def _is_fixed(self, dofs: np.ndarray) -> np.ndarray:
        return np.isin(dofs, self._assembler.fixed_dofs)

    def _hierarchy(self, space: fem.FunctionSpace, dofs: np.ndarray) -> list[PETSc.Mat]:
        if self._assembler.states.matrix is not None:  # The levels know nothing of a constraint.
            return []
        found = hierarchy.prolongations(self._assembler.domain, space, self._is_fixed(dofs))
        return [self._assembler.own(matrix) for matrix in found]
