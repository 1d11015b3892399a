"""The engine's view of an hp space.

Cells at the boundary have degree 1. So boundary integrals, and with them everything that holds the
control, are those of the linear space; only cell integrals see the higher degrees.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ocp_dolfinx._fem.assembler import Assembler, Options
from ocp_dolfinx._fem.hp.degrees import cell_degrees
from ocp_dolfinx._fem.hp.integrals import CellIntegral, Geometry, with_growing_rule
from ocp_dolfinx._fem.hp.space import Group, HpSpace
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._runtime.parallel import shared_failure
from ocp_dolfinx._runtime.private_api import same
from ocp_dolfinx._ufl.blocks import owned_size
from ocp_dolfinx.mesh._domain import Domain


class HpAssembler(Assembler):
    """Assembles in an `HpSpace`. The linear functions `problem.y` and `adjoint` hold the vertex values."""

    needs_factorization = True

    def __init__(self, problem: Problem, options: Options, domain: Domain | None, slope: float) -> None:
        super().__init__(problem, options, domain)
        linear, corners = problem.y.function_space, self.domain.corners if self.domain else ()
        self.space = HpSpace(linear, cell_degrees(linear, slope, corners, self.is_fixed))
        self._vertices = self.size  # The dofs of the linear space come first.
        self.size = self.space.size
        for trace in self.traces:  # Only vertices lie on the boundary.
            starts, columns, entries = trace.matrix.getValuesCSR()
            csr = (starts, self.space.from_linear(columns).astype(PETSc.IntType), entries)
            sizes = [(len(trace.pinned), None), (self.size, None)]
            trace.matrix = self.own(PETSc.Mat().createAIJ(sizes, csr=csr, comm=self.comm))
        self._geometry = Geometry(self.space)
        self._plain: PETSc.Mat | None = None  # The last matrix with the pattern of all cells.
        self._values = {
            id(function): self.space.with_ghosts(self.read(function))
            for function in (problem.y, self.adjoint)
        }

    def prepare(self, form: ufl.Form) -> ufl.Form:
        parts = super().prepare(form).integrals()
        y = self.problem.y
        return ufl.Form([with_growing_rule(p, y) if p.integral_type() == "cell" else p for p in parts])

    def read(self, function: fem.Function) -> np.ndarray:
        values = super().read(function)
        return self.space.extended(values) if self._is_state(function.function_space) else values

    def write(self, function: fem.Function, values: np.ndarray) -> None:
        if id(function) in self._values:
            self._values[id(function)] = self.space.with_ghosts(values)
            values = values[: self._vertices]
        super().write(function, values)

    def function(self, values: np.ndarray, name: str) -> fem.Function:
        """The linear interpolant, which is all that a start needs."""
        return super().function(values[: self._vertices], name)

    def solution(self, values: np.ndarray, name: str) -> fem.Function:
        return self.space.function(values, name)

    def constant(self) -> np.ndarray:
        return self.space.extended(np.ones(self._vertices))

    def extra_fields(self) -> dict[str, fem.Function]:
        degree = fem.Function(fem.functionspace(self.mesh, ("DG", 0)), name="degree")
        degree.x.array[degree.function_space.dofmap.list[: len(self.space.degrees), 0]] = self.space.degrees
        degree.x.scatter_forward()
        return {"degree": degree}

    def prolongations(self) -> list[PETSc.Mat]:
        return []

    def scalar(self, form: ufl.Form) -> Callable[[], float]:
        cells, boundary = self._split(form, super().scalar)

        def assemble() -> float:
            with shared_failure(self.comm):
                total = float(sum(numbers.sum() for _, numbers in self._tensors(cells)))
            return self.comm.allreduce(total) + (boundary() if boundary else 0.0)

        return assemble

    def vector(self, form: ufl.Form) -> Callable[[], np.ndarray]:
        if not self._is_state(form.arguments()[0].ufl_function_space()):
            return super().vector(form)
        cells, boundary = self._split(form, super().vector)

        def assemble() -> np.ndarray:
            local = np.zeros(len(self.space.global_dofs))
            with shared_failure(self.comm), np.errstate(all="ignore"):
                for group, vectors in self._tensors(cells):
                    np.add.at(local, group.dofs.ravel(), vectors.ravel())
            if boundary:
                local[: self._vertices] += boundary()
            return self.space.summed(local)

        return assemble

    def matrix(self, form: ufl.Form) -> Callable[[], PETSc.Mat]:
        spaces = [argument.ufl_function_space() for argument in form.arguments()]
        if not any(map(self._is_state, spaces)):
            return super().matrix(form)
        cells, boundary = self._split(form, super().matrix)
        # The integrals over all cells have one pattern, so their entries can be added beforehand.
        whole = [integral for integral in cells if integral.groups is self.space.groups]
        blocks = [whole] * bool(whole) + [[integral] for integral in cells if integral not in whole]
        if whole == cells and not boundary:  # Sorting a pattern costs more than filling it.
            matrix = self._plain = (
                self.own(self._plain.duplicate())
                if self._plain
                else self._allocate(self.space.groups, None, spaces)
            )
        else:
            groups = [group for block in blocks for group in block[0].groups]
            matrix = self._allocate(groups, boundary and boundary(), spaces)

        def assemble() -> PETSc.Mat:
            with shared_failure(self.comm), np.errstate(all="ignore"):
                entries = [sum(map(self._entries, block)) for block in blocks]
            if boundary:
                entries.append(boundary().getValuesCSR()[2])
            matrix.setValuesCOO(np.hstack(entries))
            return matrix

        return assemble

    def _is_state(self, space: Any) -> bool:
        return same(space.dofmap, self.problem.y.function_space.dofmap)

    def _split(self, form: ufl.Form, linear: Callable[[ufl.Form], Any]) -> tuple[list[CellIntegral], Any]:
        """The cell integrals, and what `linear` makes of the others if there are any."""
        cells = [CellIntegral(self.space, self._geometry, part) for part in form.integrals_by_type("cell")]
        others = [part for part in form.integrals() if part.integral_type() != "cell"]
        return cells, linear(ufl.Form(others)) if others else None

    def _tensors(self, integrals: list[CellIntegral]) -> Iterator[tuple[Group, np.ndarray]]:
        for integral in integrals:
            yield from integral.tensors(self._values)

    def _entries(self, integral: CellIntegral) -> np.ndarray:
        return np.concatenate([[], *(matrices.ravel() for _, matrices in integral.tensors(self._values))])

    def _allocate(self, groups: list[Group], boundary: PETSc.Mat | None, spaces: list[Any]) -> PETSc.Mat:
        """A matrix that takes the entries of the groups' cells, and then those of a linear `boundary`."""
        pattern = [np.zeros((2, 0), PETSc.IntType)]
        for group in groups:  # PETSc skips negative indices.
            dofs = np.where(group.signs, self.space.global_dofs[group.dofs], -1).astype(PETSc.IntType)
            pattern.append(np.reshape(np.broadcast_arrays(dofs[:, :, None], dofs[:, None, :]), (2, -1)))
        if boundary:
            starts, columns, _ = boundary.getValuesCSR()
            rows = np.arange(*boundary.getOwnershipRange()).repeat(np.diff(starts))
            pairs = zip((rows, columns), spaces, strict=True)
            ours = [self.space.from_linear(dofs) if self._is_state(space) else dofs for dofs, space in pairs]
            pattern.append(np.array(ours, PETSc.IntType))
        sizes = [self.size if self._is_state(space) else owned_size(space) for space in spaces]
        matrix = self.own(PETSc.Mat().create(self.comm))
        matrix.setSizes([(size, None) for size in sizes])
        matrix.setType("aij")
        matrix.setPreallocationCOO(*np.hstack(pattern))
        return matrix
