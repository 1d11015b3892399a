"""The parts of a mixed space, as the solvers of saddle point systems need them."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Protocol

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ocp_dolfinx._fem import hierarchy
from ocp_dolfinx._fem.components import components
from ocp_dolfinx._fem.quadratic import has_quadratic_level, quadratic_prolongation
from ocp_dolfinx._linalg.matrices import multiply
from ocp_dolfinx._linalg.structure import Split
from ocp_dolfinx.mesh._domain import Domain


class Assembly(Protocol):
    """What the parts need of an `Assembler`."""

    domain: Domain | None
    size: int
    fixed_dofs: np.ndarray

    def matrix(self, form: ufl.Form) -> Callable[[], PETSc.Mat]: ...

    def own[T](self, petsc_object: T) -> T: ...


class MixedParts:
    """The `Parts` of an assembler's space. Each is built when it is first asked for."""

    def __init__(self, assembler: Assembly, space: fem.FunctionSpace) -> None:
        self._assembler, self._space = assembler, space
        self._multipliers: dict[int, tuple[fem.FunctionSpace, np.ndarray, PETSc.Mat]] = {}
        self._splits: dict[int, Split] = {}

    @cached_property
    def _members(self) -> dict[int, fem.FunctionSpace]:
        """The subspaces of a mixed space, by their first field."""
        members, field = {}, 0
        for index in range(self._space.num_sub_spaces * self._space.ufl_element().is_mixed):
            members[field] = self._space.sub(index)
            field += len(components(members[field]))
        return members

    @property
    def scalars(self) -> list[int]:
        found = [
            field for field, part in self._members.items() if part.ufl_element().reference_value_size == 1
        ]
        return found if len(found) < len(self._members) else []

    def _multiplier(self, field: int) -> tuple[fem.FunctionSpace, np.ndarray, PETSc.Mat]:
        """A field's space, its own dofs, and its mass matrix."""
        if field not in self._multipliers:
            space, dofs = _collapsed(components(self._space)[field])
            form = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx
            self._multipliers[field] = space, dofs, self._assembler.matrix(form)()
        return self._multipliers[field]

    def integrals(self, field: int) -> np.ndarray:
        _, dofs, mass = self._multiplier(field)
        values = np.zeros(self._assembler.size)
        values[dofs] = multiply(mass, np.ones(len(dofs)))
        return values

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
        velocities, velocity = _collapsed(next(part for key, part in self._members.items() if key != field))
        steps, domain = self._hierarchy(velocities, velocity), assembler.domain

        @cache
        def from_level_below() -> tuple[PETSc.Mat, PETSc.Mat]:
            assert domain is not None
            quadratic = quadratic_prolongation(domain, velocities, steps[-1], self._is_fixed(velocity))
            return assembler.own(quadratic), self._hierarchy(pressures, pressure)[-1]

        is_nested = has_quadratic_level(domain, velocities) and hierarchy.is_linear(pressures)
        block = velocities.dofmap.index_map_bs
        return Split(velocity, block, steps, pressure, mass, from_level_below if is_nested else None)

    def _is_fixed(self, dofs: np.ndarray) -> np.ndarray:
        return np.isin(dofs, self._assembler.fixed_dofs)

    def _hierarchy(self, space: fem.FunctionSpace, dofs: np.ndarray) -> list[PETSc.Mat]:
        found = hierarchy.prolongations(self._assembler.domain, space, self._is_fixed(dofs))
        return [self._assembler.own(matrix) for matrix in found]


def _collapsed(part: fem.FunctionSpace) -> tuple[fem.FunctionSpace, np.ndarray]:
    """A subspace on its own, and the whole space's number for each of its own dofs."""
    space, (dofs,) = part.collapse()
    return space, np.asarray(dofs)[: space.dofmap.index_map.size_local * space.dofmap.index_map_bs]
