"""From UFL forms to numbers, for a state in an ordinary DOLFINx space.

Vectors are NumPy arrays of a rank's own dofs. Solvers and optimizer see the state's space through
this class alone.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from ocp_dolfinx._fem import hierarchy
from ocp_dolfinx._fem.clock import Clock
from ocp_dolfinx._fem.components import fields_of, rigid_motions
from ocp_dolfinx._fem.mixed import MixedParts
from ocp_dolfinx._fem.sparse import pattern_of
from ocp_dolfinx._fem.traces import traces_of
from ocp_dolfinx._fem.transfer import transfer
from ocp_dolfinx._linalg.linear import LinearSolver
from ocp_dolfinx._linalg.options import read_options
from ocp_dolfinx._linalg.structure import Structure
from ocp_dolfinx._problem.controls import is_smoothed
from ocp_dolfinx._problem.dirichlet_value import value_of_condition
from ocp_dolfinx._problem.problem import Problem, refresh
from ocp_dolfinx._problem.statement import has_state_bounds, misfits_of
from ocp_dolfinx._runtime.compilation import compile_form
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere, is_collective, require_communicators
from ocp_dolfinx._ufl.integrals import (
    avoid_one_point_rules,
    cheapen_quadrature,
    multiply_out_powers,
    pin_quadrature,
    unify_subdomains,
)
from ocp_dolfinx.mesh._domain import Domain


@dataclass(frozen=True)
class Options:
    """The user's options for PETSc and for the compilers, as `solve` takes them."""

    petsc_options: Mapping[str, Any] | None = None
    petsc_options_prefix: str | None = None
    jit_options: Mapping[str, Any] | None = None
    form_compiler_options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        options, prefix = self.petsc_options or {}, self.petsc_options_prefix or ""
        if not isinstance(options, Mapping) or not all(isinstance(key, str) for key in options):
            raise InputError(f"petsc_options must map names to values, not {options!r}")
        if not isinstance(prefix, str) or prefix.startswith("-") or " " in prefix:
            raise InputError(
                f"petsc_options_prefix must be text without spaces or a leading hyphen, not {prefix!r}"
            )


class Assembler:
    """Assembles forms in `problem.y`, `adjoint` and the controls, and owns the PETSc objects of a solve."""

    needs_factorization = False

    def __init__(self, problem: Problem, options: Options, domain: Domain | None = None) -> None:
        self.problem, self.options = problem, options
        self.mesh = problem.y.function_space.mesh
        self.comm = self.mesh.comm
        controls = list(problem.controls.values())
        self.domain = controls[0].domain if controls else problem.time.domain if problem.time else domain
        self.clock = Clock(problem.time) if problem.time else None
        self.degree = problem.y.ufl_element().embedded_superdegree
        self.adjoint = problem.y.copy()
        self.adjoint.x.array[:] = 0
        self._patterns: dict[Any, Any] = {}
        self._owned: list[Any] = []
        self._entity_maps = list({id(m): m for control in controls for m in control.entity_maps}.values())
        self.size = owned_size(problem.y.function_space)
        holding = np.full(len(problem.y.x.array), -1, dtype=np.int16)
        for index, condition in enumerate(problem.bcs):
            holding[condition.dof_indices()[0]] = index
        self.is_fixed, self.condition_of_dof = holding >= 0, holding[: self.size]  # The last, or -1.
        expressed = [k for k, each in enumerate(problem.bcs) if value_of_condition(each) is not None]
        self.is_expressed = np.isin(self.condition_of_dof, expressed)  # By a `DirichletValue`.
        self._in_conditions = self.held_in_time(list(problem.bcs))
        prescribed = self.prescribed()
        self.traces = traces_of(
            controls, self.is_fixed[: self.size], prescribed[: self.size], self.is_expressed
        )
        self._owned += [trace.matrix for trace in self.traces]
        self.fixed_dofs = np.flatnonzero(self.is_fixed[: self.size])
        self.fixed_values = prescribed[self.fixed_dofs]  # Zero where a control sets them.

    def held_in_time(self, data: Any) -> list[Any]:
        """The constant `t` and the functions of time that a form, or other data, read."""
        return self.clock.grid.timeline.held_by(data) if self.clock else []

    def prescribed(self) -> np.ndarray:
        """The values of the problem's conditions at the present time, and zero at the other dofs."""
        if self.clock:
            self.clock.show(self._in_conditions)
        values = np.zeros(len(self.is_fixed))
        for condition in self.problem.bcs:
            condition.set(values)
        if anywhere(self.comm, not np.isfinite(values).all()):
            raise InputError("the Dirichlet data are not finite: NaN or infinite somewhere")
        return values

    def set_time(self, time: float) -> None:
        """Assemble at this time from now on, and take the Dirichlet values there."""
        assert self.clock is not None
        self.clock.now = time
        if self._in_conditions:
            self.fixed_values = self.clock.remembered("fixed", lambda: self.prescribed()[self.fixed_dofs])

    def prepare(self, form: ufl.Form) -> ufl.Form:
        """A user's form with its quadrature fixed, before anything is derived from it."""
        if "quadrature_degree" in (compiler_options := self.options.form_compiler_options or {}):
            rule = {"quadrature_degree": compiler_options["quadrature_degree"]}
            form = ufl.Form([part.reconstruct(metadata=rule | part.metadata()) for part in form.integrals()])
        return form if form.empty() else pin_quadrature(form, 4 * self.degree + 6)

    def read(self, function: fem.Function) -> np.ndarray:
        """A copy of a function's own dofs."""
        return function.x.array[: owned_size(function.function_space)].copy()

    def write(self, function: fem.Function, values: np.ndarray) -> None:
        """Set a coefficient of the forms."""
        function.x.array[: len(values)] = values
        function.x.scatter_forward()

    def function(self, values: np.ndarray, name: str) -> fem.Function:
        """A new function for a vector of the state's space; `read` inverts this."""
        function = self.problem.y.copy()
        function.name = name
        function.x.array[: self.size] = values
        function.x.scatter_forward()
        return function

    def solution(self, values: np.ndarray, name: str) -> fem.Function:
        """The function that a result shows."""
        return self.function(values, name)

    def constant(self) -> np.ndarray:
        """The vector of the function one."""
        return np.ones(self.size)

    def transfer(self, function: fem.Function) -> np.ndarray:
        """A vector near a function of any mesh, as a starting guess."""
        target = self.function(np.zeros(self.size), "guess")
        transfer(function, target, self.domain)
        return self.read(target)

    def compile(self, form: ufl.Form) -> fem.Form:
        """Compile a form, after the rewrites that make its kernel cheaper and avoid FFCx's faults."""
        return compile_form(
            unify_subdomains(multiply_out_powers(avoid_one_point_rules(cheapen_quadrature(form)))),
            comm=self.comm,
            entity_maps=self._entity_maps,
            jit_options=self.options.jit_options,
            form_compiler_options=self.options.form_compiler_options,
        )

    def scalar(self, form: ufl.Form) -> Callable[[], float]:
        """Compile a functional. The callable assembles it, summed over all ranks."""
        compiled = self.compile(form)
        return lambda: self.comm.allreduce(fem.assemble_scalar(compiled))

    def vector(self, form: ufl.Form) -> Callable[[], np.ndarray]:
        """Compile a linear form. The callable assembles a new vector of own dofs."""
        compiled = self.compile(form)
        work, size = fem.create_vector(compiled.function_spaces[0]), owned_size(compiled.function_spaces[0])

        def assemble() -> np.ndarray:
            work.array[:] = 0
            fem.assemble_vector(work.array, compiled)
            work.scatter_reverse(la.InsertMode.add)
            return work.array[:size].copy()

        return assemble

    def matrix(self, form: ufl.Form) -> Callable[[], PETSc.Mat]:
        """Compile a bilinear form. The callable refills one matrix, without Dirichlet conditions."""
        compiled = self.compile(form)
        integrals = [(part.integral_type(), part.subdomain_id()) for part in form.integrals()]
        is_full = ("cell", "everywhere") in integrals and all(
            kind != "interior_facet" for kind, _ in integrals
        )
        key = form.arguments() if is_full else object()
        matrix: PETSc.Mat = None

        def assemble() -> PETSc.Mat:
            nonlocal matrix
            if matrix is not None:
                return self._patterns[key].fill(compiled, matrix)
            if key not in self._patterns:  # Finding a sparsity pattern costs as much as assembling.
                self._patterns[key] = self.own(pattern_of(compiled))
            matrix = self.own(self._patterns[key].fill(compiled, None))
            return matrix

        return assemble

    def prolongations(self) -> list[PETSc.Mat]:
        """The multigrid hierarchy, coarsest first; empty if there is none."""
        found = hierarchy.prolongations(
            self.domain, self.problem.y.function_space, self.is_fixed[: self.size]
        )
        return [self.own(matrix) for matrix in found]

    def linear_solver(self) -> LinearSolver:
        """A solver for matrices of the state's space."""
        options = read_options(self.comm, self.options.petsc_options_prefix, self.options.petsc_options)
        constant = self.constant()
        constant[self.fixed_dofs] = 0
        structure = Structure(
            fields=fields_of(self.problem.y.function_space),
            size=self.comm.allreduce(self.size),
            dim=self.mesh.topology.dim,
            fixed_dofs=self.fixed_dofs,
            constant=constant.astype(np.int8),
            hierarchy=self.prolongations,
            rigid_motions=partial(rigid_motions, self.problem.y.function_space),
            parts=MixedParts(self, self.problem.y.function_space),
            grading=self._stretching_grading(),
            degree=self.degree,
            needs_factorization=self.needs_factorization,
            has_many_solves=self.clock is not None
            or has_state_bounds(self.problem)
            or self._has_many_modes(),
            has_time=self.clock is not None,
            user_options=options.choices,
        )
        return self.own(LinearSolver(structure, options))

    def _has_many_modes(self) -> bool:
        """With smoothing each measured point may add one to the Hessian, and coarse levels blur those."""
        return any(map(is_smoothed, self.problem.controls.values())) and bool(misfits_of(self.problem))

    def _stretching_grading(self) -> float:
        """The strongest grading that moves nodes, and so stretches cells; 1 if there is none."""
        if self.domain is None or self.domain.record.grading.method != "transform":
            return 1.0
        return min((corner.grading for corner in self.domain.corners), default=1.0)

    def extra_fields(self) -> dict[str, fem.Function]:
        """What a result should show of this space."""
        return {}

    def own[T](self, petsc_object: T) -> T:
        """Have `close` destroy the object, and return it."""
        self._owned.append(petsc_object)
        return petsc_object

    def close(self) -> None:
        """Destroy all PETSc objects. That is collective, so it cannot be left to the garbage collector."""
        while self._owned:
            self._owned.pop().destroy()
        PETSc.garbage_cleanup(self.comm)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if is_collective(error, self.comm):
            self.close()


def assembler_for(problem: Problem, options: Options, domain: Domain | None = None) -> Assembler:
    """The assembler for the problem with its present data, which are checked again."""
    require_communicators(problem.y.function_space.mesh.comm)
    refresh(problem)
    return (problem.elements.assembler if problem.elements else Assembler)(problem, options, domain)


def owned_size(space: Any) -> int:
    """The number of a space's dofs that this rank owns."""
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs
