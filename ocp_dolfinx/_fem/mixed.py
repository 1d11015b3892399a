"""The parts of a mixed space, as the solvers of saddle point systems need them."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ocp_dolfinx._fem import hierarchy
from ocp_dolfinx._fem.components import components
from ocp_dolfinx._linalg.matrices import multiply
from ocp_dolfinx._linalg.structure import Split

if TYPE_CHECKING:
    from ocp_dolfinx._fem.assembler import Assembler


class MixedParts:
    """The `Parts` of an assembler's space. Each is built when it is first asked for."""

    def __init__(self, assembler: "Assembler") -> None:
        self._assembler, self._space = assembler, assembler.problem.y.function_space
        self._masses: dict[int, tuple[np.ndarray, PETSc.Mat]] = {}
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

    def _mass(self, field: int) -> tuple[np.ndarray, PETSc.Mat]:
        """A field's own dofs, and its mass matrix."""
        if field not in self._masses:
            space, dofs = _collapsed(components(self._space)[field])
            form = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx
            self._masses[field] = dofs, self._assembler.matrix(form)()
        return self._masses[field]

    def integrals(self, field: int) -> np.ndarray:
        (dofs, mass), values = self._mass(field), np.zeros(self._assembler.size)
        values[dofs] = multiply(mass, np.ones(len(dofs)))
        return values

    def split(self, field: int) -> Split:
        if field not in self._splits:
            self._splits[field] = Split(*self._velocity(field), *self._mass(field))
        return self._splits[field]

    def _velocity(self, multiplier: int) -> tuple[np.ndarray, int, list[PETSc.Mat]]:
        """The dofs of all other fields, their block size, and their hierarchy if they are one subspace."""
        assembler, all_dofs = self._assembler, np.arange(self._assembler.size)
        if len(self._members) != 2 or multiplier not in self.scalars:
            return np.setdiff1d(all_dofs, self._mass(multiplier)[0]), 1, []
        space, dofs = _collapsed(next(part for field, part in self._members.items() if field != multiplier))
        found = hierarchy.prolongations(assembler.domain, space, np.isin(dofs, assembler.fixed_dofs))
        return dofs, space.dofmap.index_map_bs, [assembler.own(matrix) for matrix in found]


def _collapsed(part: fem.FunctionSpace) -> tuple[fem.FunctionSpace, np.ndarray]:
    """A subspace on its own, and the whole space's number for each of its own dofs."""
    space, (dofs,) = part.collapse()
    return space, np.asarray(dofs)[: space.dofmap.index_map.size_local * space.dofmap.index_map_bs]
