"""Boundary controls whose cost is the energy of an extension into the domain.

That is the H^(1/2) seminorm of Dirichlet values, and the H^(-1/2) norm of a flux. The optimizer's product is
the energy plus a small multiple of the lumped masses, which makes it definite. The model takes that off.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ocp_dolfinx._controls.extensions import Energy, FluxEnergy, TraceEnergy
from ocp_dolfinx._controls.obstacle import SobolevProduct
from ocp_dolfinx._controls.unknown import Quadratic, Unknown, diameter_of_box
from ocp_dolfinx._interfaces import Vector
from ocp_dolfinx._linalg.matrices import multiply, selection_matrix
from ocp_dolfinx._pointwise import Region
from ocp_dolfinx._pointwise.region_space import RegionSpace
from ocp_dolfinx._problem.conditions import block_of
from ocp_dolfinx._problem.controls import data_pieces
from ocp_dolfinx._problem.state_values import StateValues, matching_dofs
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._ufl.blocks import stacked_numbers


class EnergyUnknown(Unknown):
    """The `Unknown` of a steady control with the norm "energy". It has no `costs` in L²."""

    has_sobolev_norm, is_projected_gradient, coupling_term = True, False, "cost"

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._energy_costs, self.costs = self.costs, np.zeros(len(self.costs))

    @property
    def _energies(self) -> Sequence[Energy]:
        """That of each component."""
        raise NotImplementedError

    @cached_property
    def metric_costs(self) -> Vector:
        return self._energy_costs * [energy.unit for energy in self._energies]

    def _sobolev(self, component: int) -> SobolevProduct:
        return self._energies[component]

    def missed_by_norm(self, index: int) -> list[Quadratic]:
        added = self.metric_costs[index] * self._energies[index].masses
        return [Quadratic([-added], self._prior(index))]

    def smoothing_gradient(self, deviation: Vector) -> Vector:
        parts = zip(self.pieces, self.metric_costs, self._energies, strict=True)
        return self.joined([cost * energy.exact(deviation[piece.dofs]) for piece, cost, energy in parts])

    def smoothing_square(self, deviation: Vector) -> float:
        return float(deviation @ self.smoothing_gradient(deviation))

    def _laplacian(self, space: fem.FunctionSpace, reaction: int) -> PETSc.Mat:
        z, w = ufl.TrialFunction(space), ufl.TestFunction(space)
        integrand = ufl.dot(ufl.grad(z), ufl.grad(w)) + reaction * z * w
        return self._assembler.matrix(integrand * ufl.dx(space.mesh))()


class FluxUnknown(EnergyUnknown):
    """The energy is that of z with -Δz + z = 0, whose flux is the control."""

    @cached_property
    def _energies(self) -> list[FluxEnergy]:
        assembler, measure = self._assembler, self.declared.measure
        degree = max(self.space.degree, min(assembler.degree, 2), 1)
        extension = fem.functionspace(self.declared.domain.mesh, ("Lagrange", degree))
        integrand = ufl.TrialFunction(self.space.space) * ufl.TestFunction(extension)
        is_inside = measure.integral_type() == "interior_facet"
        load = assembler.matrix((integrand("+") if is_inside else integrand) * measure)()
        volumes = RegionSpace(Region.of_cells(extension.mesh), extension)
        operator, masses = self._laplacian(extension, 1), volumes.mass(np.ones(volumes.size))
        energy = FluxEnergy(operator, load, masses, volumes.dimension)
        return [assembler.own(energy)] * len(self.pieces)


class TraceUnknown(EnergyUnknown):
    """The energy is that of the harmonic function with the control's values, and those of the conditions.

    With such walls the least energy is not at the prior, and the pieces' priors are moved to where it is.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        assert self.trace is not None
        is_own = multiply(self.trace.matrix, np.ones(self._assembler.size)) > 0
        if anywhere(self.space.comm, (~is_own & np.isnan(self.pinned)).any()):
            raise InputError(
                'a Dirichlet control with the norm "energy" touches another one, and its energy would not '
                "see a jump between them; make them one control"
            )
        self._least_energies = []
        priors = data_pieces(self.declared, "prior")
        for index, (energy, (is_wall, values)) in enumerate(zip(self._energies, self._walls, strict=True)):
            prior = self._extension.interpolate("the prior", priors[index])
            centre, least = energy.least(is_wall * (values - prior))
            self.pieces[index] = replace(self.pieces[index], prior=self.pieces[index].prior + centre)
            self._least_energies.append(least)

    @property
    def missed_cost(self) -> float:
        return float(self._energy_costs @ self._least_energies) / 2

    @cached_property
    def _extension(self) -> RegionSpace:
        mesh = self.declared.domain.mesh
        return RegionSpace(Region.of_cells(mesh), fem.functionspace(mesh, ("Lagrange", self.space.degree)))

    @cached_property
    def _walls(self) -> list[tuple[np.ndarray, Vector]]:
        """For each component, the extension's dofs that the problem's conditions hold, and their values."""
        assembler, own = self._assembler, cast(StateValues, self.declared).space
        is_given, given = np.zeros((2, assembler.size))
        is_given[assembler.fixed_dofs], given[assembler.fixed_dofs] = 1, assembler.fixed_values
        is_given[assembler.is_slave] = 0  # A constraint is no wall.
        varies = 1.0 * assembler.is_expressed[: assembler.size]
        for trace in assembler.traces:
            is_given -= multiply(trace.matrix, np.ones(len(trace.pinned)), transpose=True)
        state, block = assembler.problem.y.function_space, block_of(assembler.problem, own)
        walls = []
        for dofs in matching_dofs(self._extension, own).T:
            select = selection_matrix(assembler.comm, stacked_numbers(state, block, dofs), assembler.size)
            is_wall, values, is_varying = (multiply(select, part) for part in (is_given, given, varies))
            select.destroy()
            if anywhere(assembler.comm, is_varying.any()):
                raise InputError(
                    'the norm "energy" needs fixed values on the other walls: give a dolfinx.fem.dirichletbc '
                    "in place of the DirichletValue, or write the state's energy into J"
                )
            walls.append((is_wall > 0, values))
        return walls

    @cached_property
    def _energies(self) -> list[TraceEnergy]:
        assembler, space = self._assembler, self._extension.space
        nodes = matching_dofs(self.space, space).ravel()
        trace = assembler.own(selection_matrix(assembler.comm, nodes, self._extension.size))
        stiffness, dim = self._laplacian(space, 0), self._extension.dimension
        extent = diameter_of_box(space.mesh)
        return [
            assembler.own(TraceEnergy(stiffness, trace, is_wall, self.weights, extent, dim))
            for is_wall, _ in self._walls
        ]
