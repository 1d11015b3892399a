"""The problem with a state of one degree more, whose solutions weight the residuals."""

from dataclasses import replace
from typing import cast

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from ocp_dolfinx._adaptivity.carrying import interpolate_to_refined
from ocp_dolfinx._driver.nested import Build
from ocp_dolfinx._fem.assembler import Assembler
from ocp_dolfinx._fem.enrichment import EXTRA_QUADRATURE, enriched_element
from ocp_dolfinx._fem.transfer import transfer
from ocp_dolfinx._linalg.matrices import scale
from ocp_dolfinx._pointwise import Points, Region
from ocp_dolfinx._pointwise.locator import Locator, interpreted
from ocp_dolfinx._pointwise.points import scalar_part
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._ufl.integrals import raise_quadrature
from ocp_dolfinx.mesh._domain import Domain


class EnrichedAssembler(Assembler):
    """Assembles the problem of `plain` with a state of one degree more."""

    def __init__(self, plain: Assembler, build: Build, domain: Domain) -> None:
        self._plain = plain
        given = plain.problem
        y = fem.Function(fem.functionspace(plain.mesh, enriched_element(given.y.ufl_element())))
        swap = {given.y: y, given.F.arguments()[0]: ufl.TestFunction(y.function_space)}
        F, J = (
            None
            if form is None
            else ufl.replace(raise_quadrature(plain.prepare(form), EXTRA_QUADRATURE), swap)
            for form in (given.F, given.J)
        )
        options = replace(plain.options, petsc_options=None, petsc_options_prefix=None)
        super().__init__(Problem(F, J, y, given.control), options, domain)
        if anywhere(self.comm, len(plain.fixed_dofs)):
            self._prescribe(build, domain)

    def surplus(self, values: np.ndarray) -> np.ndarray:
        """The hierarchical surplus: a vector of this space minus its interpolant in the ordinary space."""
        interpolant = self._plain.problem.y.copy()
        transfer(self.function(values, "enriched"), interpolant, None)
        return values - self.transfer(interpolant)

    def per_cell(self, values: np.ndarray) -> np.ndarray:
        """Share each dof's value equally among the owned cells around it."""
        dofmap = self.problem.y.function_space.dofmap
        dofs = dofmap.list[: self.mesh.topology.index_map(self.mesh.topology.dim).size_local]
        shares = la.vector(dofmap.index_map)
        shares.array[:] = np.bincount(dofs.ravel(), minlength=len(shares.array))
        shares.scatter_reverse(la.InsertMode.add)
        owned = dofmap.index_map.size_local
        shares.array[:owned] = values.reshape(owned, dofmap.bs).sum(axis=1) / shares.array[:owned]
        shares.scatter_forward()
        return shares.array[dofs].sum(axis=1)

    def _prescribe(self, build: Build, domain: Domain) -> None:
        """Set the Dirichlet data of this space.

        DOLFINx's conditions hold nodal values only, so those at the new nodes come from the problem on a mesh
        that is refined along the Dirichlet boundary.
        """
        plain, space = self._plain, self.problem.y.function_space
        dofmap = plain.problem.y.function_space.dofmap
        cells = np.flatnonzero(plain.is_fixed.reshape(-1, dofmap.bs).any(axis=1)[dofmap.list].any(axis=1))
        refined = domain.refine_marked(cells)
        finer = cast(Problem, build(refined))
        values = interpolate_to_refined(plain.problem.y, refined, finer.y.function_space)
        flags = fem.Function(finer.y.function_space)
        for condition in finer.bcs:
            condition.set(values.x.array)
            flags.x.array[condition.dof_indices()[0]] = 1
        region, found = Region.of_cells(refined.mesh), np.zeros((len(self.is_fixed), 2))
        locator = Locator(region, 1)  # DOLFINx's search has tolerances with units.
        for component, at in enumerate(np.ndindex(space.value_shape)):
            element, dofs = scalar_part(space, component, cells)
            x = Points(self.mesh, cells, element.points).x
            evaluate = interpreted(region, [values[at], flags[at]])
            found[dofs.ravel()] = locator.sample(x.reshape(len(x), -1), evaluate)
        self.is_fixed = found[:, 1] > 0.5
        self.fixed_dofs = np.flatnonzero(self.is_fixed[: self.size])
        self.fixed_values = found[self.fixed_dofs, 0]

    def prolongations(self) -> list[PETSc.Mat]:
        """Two levels, of which the ordinary space is the coarse one. Fixed and free dofs stay apart."""
        from dolfinx.fem import petsc  # It loads a C parser.

        plain = self._plain
        if plain.problem.y.ufl_element().is_mixed:
            return []
        free = self.own(
            petsc.interpolation_matrix(plain.problem.y.function_space, self.problem.y.function_space)
        )
        free.assemble()
        fixed, rows, columns = self.own(free.copy()), self.is_fixed[: self.size], plain.is_fixed[: plain.size]
        scale(free, ~rows, ~columns)
        scale(fixed, rows, columns)
        free.axpy(1.0, fixed, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        return [free]
