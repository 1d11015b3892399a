"""Linear maps from the vectors of the solvers to the dofs of DOLFINx's functions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._linalg.matrices import from_rows, multiply
from ocp_dolfinx._linalg.products import Selection, detached, explicit_sum, product
from ocp_dolfinx._pointwise.points import global_dofs
from ocp_dolfinx._problem.multipoint import slave_entries
from ocp_dolfinx._problem.own_mesh import CarriedSpace
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._ufl.blocks import block_slices, blocks_of, owned_size, stacked_numbers

_LONGEST_CHAIN = 8  # Of masters that are slaves. The corner of a periodic cube makes one of three.

type Own = Callable[[PETSc.Mat], PETSc.Mat]


@dataclass(frozen=True, eq=False)
class Embedding:
    """`matrix` takes a vector to the own dofs of all blocks of the `space`, and `inverse` takes those back.

    None stands for the identity.
    """

    space: Any
    matrix: PETSc.Mat | None = None
    inverse: Any = None

    @property
    def is_trivial(self) -> bool:
        """Whether a vector is just the dofs of one DOLFINx space."""
        return self.matrix is None and not blocks_of(self.space)[1:]

    def dofs(self, vector: np.ndarray) -> np.ndarray:
        return vector if self.matrix is None else multiply(self.matrix, vector)

    def rows_of_dofs(self, vectors: np.ndarray) -> np.ndarray:
        return vectors if self.matrix is None else np.array([self.dofs(row) for row in vectors])

    def vector(self, dofs: np.ndarray) -> np.ndarray:
        return dofs if self.matrix is None else multiply(self.inverse, dofs)

    def pulled_back(self, dual: np.ndarray) -> np.ndarray:
        """The transpose of `dofs`."""
        return dual if self.matrix is None else multiply(self.matrix, dual, transpose=True)

    def onto_block(self, index: int) -> list[Any]:
        """The factors of the map to the own dofs of one block."""
        parts = block_slices(self.space)
        return [
            Selection(self.space.mesh.comm, parts[index], parts[-1].stop) if parts[1:] else None,
            self.matrix,
        ]


def carried_embedding(space: CarriedSpace, own: Own) -> Embedding:
    """From the dofs of a control on a mesh of its own, to those of its projection and to themselves."""
    from scipy import sparse

    rows, (_, itself) = space.projection(), block_slices(space)
    comm, size = space.mesh.comm, itself.stop - itself.start
    first = space.blocks[1].dofmap.index_map.local_range[0] * space.blocks[1].dofmap.index_map_bs
    identity = sparse.eye_array(size, rows.shape[1], k=first)
    matrix = from_rows(comm, sparse.vstack([rows, identity], format="csr"), size)
    return Embedding(space, own(matrix), Selection(comm, itself, itself.stop))


def constrained_embedding(
    space: Any, constraints: Sequence[Any], is_prescribed: np.ndarray, own: Own
) -> tuple[Embedding, np.ndarray]:
    """The state's embedding for `slaves = C masters`, and which own dofs are slaves. Dirichlet dofs are not.

    A vector holds `(I - C) y`: for a slave, its distance from the constraint. So the solvers treat it as
    a Dirichlet dof with the value zero.
    """
    from scipy import sparse

    comm, size = space.mesh.comm, owned_size(space)
    is_slave = np.zeros(size, dtype=bool)
    if all(constraint is None for constraint in constraints):
        return Embedding(space), is_slave
    entries = []
    for block, (constraint, part) in enumerate(zip(constraints, block_slices(space), strict=True)):
        if constraint is not None:
            is_slave[part] = constraint.is_slave[: part.stop - part.start]
            slaves, masters, factors = slave_entries(constraint)
            masters = stacked_numbers(space, block, global_dofs(constraint.function_space, masters))
            entries.append((factors, part.start + slaves, masters))
    factors, slaves, masters = map(np.concatenate, zip(*entries, strict=True))
    rows = sparse.csr_array(
        (factors * ~is_prescribed[slaves], (slaves, masters)), (size, comm.allreduce(size))
    )
    rows.eliminate_zeros()
    ties = own(from_rows(comm, rows, size))
    inverse = own(explicit_sum(comm, [np.ones(size), product(-1.0, ties)]))
    return Embedding(space, own(_neumann_series(ties, own)), inverse), is_slave & ~is_prescribed


def _neumann_series(ties: PETSc.Mat, own: Own) -> PETSc.Mat:
    """`(I - C)⁻¹ = I + C + C² + ...`, which ends with the longest chain of slaves."""
    powers = [ties]
    while powers[-1].norm():
        if len(powers) > _LONGEST_CHAIN:
            raise InputError(
                "the constraint mpc makes a dof its own master, or chains more than "
                f"{_LONGEST_CHAIN} slaves; tie each slave to masters that are no slaves"
            )
        powers.append(own(detached(ties.matMult(powers[-1]))))
    return explicit_sum(ties.comm.tompi4py(), [np.ones(ties.getLocalSize()[0]), *powers[:-1]])
