"""From UFL forms to numbers, for a state in DOLFINx's spaces.

Vectors are NumPy arrays of a rank's own dofs. Solvers and optimizer see the state's space through
this class alone.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc
from ufl.algorithms import extract_coefficients

from ocp_dolfinx._fem import hierarchy
from ocp_dolfinx._fem.block_matrix import BlockMatrix
from ocp_dolfinx._fem.clock import Clock
from ocp_dolfinx._fem.components import fields_of, has_border, rigid_motions
from ocp_dolfinx._fem.embedding import Embedding, carried_embedding, constrained_embedding
from ocp_dolfinx._fem.mixed import MixedParts
from ocp_dolfinx._fem.sparse import pattern_of
from ocp_dolfinx._fem.traces import traces_of
from ocp_dolfinx._fem.transfer import transfer
from ocp_dolfinx._linalg.linear import LinearSolver
from ocp_dolfinx._linalg.options import read_options
from ocp_dolfinx._linalg.structure import Structure
from ocp_dolfinx._problem.conditions import holding_conditions, prescribed_values
from ocp_dolfinx._problem.controls import is_smoothed
from ocp_dolfinx._problem.dirichlet_value import value_of_condition
from ocp_dolfinx._problem.own_mesh import CarriedFunction, CarriedSpace
from ocp_dolfinx._problem.problem import Problem, refresh
from ocp_dolfinx._problem.statement import constraints_of, has_state_bounds, misfits_of
from ocp_dolfinx._problem.submeshes import all_entity_maps
from ocp_dolfinx._runtime.compilation import compile_form
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere, is_collective, require_communicators
from ocp_dolfinx._runtime.private_api import identity, same
from ocp_dolfinx._ufl.blocks import (
    State,
    as_shown,
    block_slices,
    blocks_of,
    concrete_forms,
    own_values,
    owned_size,
    set_own_values,
)
from ocp_dolfinx._ufl.facets import coordinate_function, mended_on_facets
from ocp_dolfinx._ufl.integrals import (
    avoid_one_point_rules,
    cheapen_quadrature,
    multiply_out_powers,
    pin_quadrature,
    split_conditionals,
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
        domains = [*(each.domain for each in (*controls, problem.time) if each is not None), domain]
        self.domain = next((each for each in domains if each and same(each.mesh, self.mesh)), None)
        self.clock = Clock(problem.time) if problem.time else None
        self.degree = problem.y.ufl_element().embedded_superdegree
        self.adjoint = problem.y.copy()
        self._patterns: dict[Any, Any] = {}
        self._owned: list[Any] = []
        self._coordinates = cache(coordinate_function)
        self._entity_maps = all_entity_maps(problem)
        self.size = owned_size(space := problem.y.function_space)
        set_own_values(self.adjoint, np.zeros(self.size))
        holding = holding_conditions(problem)
        self.is_fixed, self.condition_of_dof = holding >= 0, holding[: self.size]  # The last, or -1.
        expressed = [k for k, each in enumerate(problem.bcs) if value_of_condition(each) is not None]
        self.is_expressed = np.isin(self.condition_of_dof, expressed)  # By a `DirichletValue`.
        self._in_conditions = self.held_in_time(list(problem.bcs))
        prescribed, is_fixed = self.prescribed(), self.is_fixed[: self.size]
        self.traces = traces_of(problem, is_fixed, prescribed[: self.size], self.is_expressed)
        self._owned += [trace.matrix for trace in self.traces]
        self.states, self.is_slave = constrained_embedding(space, constraints_of(problem), is_fixed, self.own)
        self._embeddings = {identity(space): self.states}
        is_fixed |= self.is_slave
        self.fixed_dofs = np.flatnonzero(is_fixed)
        self.fixed_values = prescribed[self.fixed_dofs]  # Zero where a control or a constraint sets them.

    def held_in_time(self, data: Any) -> list[Any]:
        """The constant `t` and the functions of time that a form, or other data, read."""
        return self.clock.grid.timeline.held_by(data) if self.clock else []

    def prescribed(self) -> np.ndarray:
        """The values of the problem's conditions at the present time, and zero at the other dofs."""
        if self.clock:
            self.clock.show(self._in_conditions)
        values = prescribed_values(self.problem)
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

    def embedding(self, space: Any) -> Embedding:
        """How the vectors of a space give the dofs of its blocks."""
        if isinstance(space, CarriedSpace) and space not in self._embeddings:
            self._embeddings[space] = carried_embedding(space, self.own)
        return self._embeddings.get(identity(space)) or Embedding(space)

    def read(self, function: fem.Function) -> np.ndarray:
        """A new vector for a function."""
        return self.embedding(function.ufl_function_space()).vector(own_values(function))

    def write(self, function: fem.Function, values: np.ndarray) -> None:
        """Set a coefficient of the forms."""
        set_own_values(function, self.embedding(function.ufl_function_space()).dofs(values))

    def update_parts(self, expression: Any) -> None:
        """Bring the projections in a form or an expression up to date, also of controls that are data."""
        for function in extract_coefficients(expression):
            if isinstance(function, CarriedFunction):
                self.write(function, self.read(function))

    def function(self, values: np.ndarray, name: str) -> fem.Function:
        """A new function for a vector of the state's space; `read` inverts this."""
        function = self.problem.y.copy()
        function.name = name
        set_own_values(function, self.states.dofs(values))
        return function

    def solution(self, values: np.ndarray, name: str) -> State:
        """The function, or the list of functions, that a result shows."""
        return as_shown(self.function(values, name))

    def constant(self) -> np.ndarray:
        """The vector of the function one."""
        return np.ones(self.size)

    def transfer(self, function: fem.Function) -> np.ndarray:
        """The vector of a function's interpolant. From another mesh it is only good enough to start from."""
        target = self.function(np.zeros(self.size), "guess")
        transfer(function, target, self.domain)
        return self.read(target)

    def compile(self, form: ufl.Form) -> fem.Form:
        """Compile a block, after the rewrites that make its kernel cheaper and avoid FFCx's faults."""
        form = mended_on_facets(cheapen_quadrature(form), self._coordinates)
        form = split_conditionals(form)
        return compile_form(
            unify_subdomains(multiply_out_powers(avoid_one_point_rules(form))),
            comm=self.comm,
            entity_maps=self._entity_maps,
            jit_options=self.options.jit_options,
            form_compiler_options=self.options.form_compiler_options,
        )

    def _blocks[T](self, form: ufl.Form, make: Callable[[ufl.Form], T]) -> list[tuple[tuple[int, ...], T]]:
        self.update_parts(form)
        return [(indices, make(block)) for indices, block in concrete_forms(form)]

    def scalar(self, form: ufl.Form) -> Callable[[], float]:
        """Compile a functional. The callable assembles it, summed over all ranks."""
        blocks = self._blocks(form, self.compile)
        return lambda: self.comm.allreduce(sum(fem.assemble_scalar(compiled) for _, compiled in blocks) + 0.0)

    def vector(self, form: ufl.Form) -> Callable[[], np.ndarray]:
        """Compile a linear form. The callable assembles a new dual vector."""
        embedding = self.embedding(form.arguments()[0].ufl_function_space())
        parts, blocks = block_slices(embedding.space), self._blocks(form, self.compile)
        works = [fem.create_vector(compiled.function_spaces[0]) for _, compiled in blocks]

        def assemble() -> np.ndarray:
            dual = np.zeros(parts[-1].stop)
            for ((block,), compiled), work in zip(blocks, works, strict=True):
                work.array[:] = 0
                fem.assemble_vector(work.array, compiled)
                work.scatter_reverse(la.InsertMode.add)
                own = dual[parts[block]]
                own += work.array[: len(own)]
            return embedding.pulled_back(dual)

        return assemble

    def matrix(self, form: ufl.Form) -> Callable[[], PETSc.Mat]:
        """Compile a bilinear form. The callable refills one matrix, without Dirichlet conditions."""
        rows, columns = (self.embedding(argument.ufl_function_space()) for argument in form.arguments())
        blocks = self._blocks(form, self._block_matrix)
        if len(blocks) == 1 and rows.is_trivial and columns.is_trivial:
            return blocks[0][1]
        return BlockMatrix(blocks, rows, columns, self.own)

    def _block_matrix(self, form: ufl.Form) -> Callable[[], PETSc.Mat]:
        compiled = self.compile(form)
        integrals = [(part.integral_type(), part.subdomain_id()) for part in form.integrals()]
        is_full = ("cell", "everywhere") in integrals and all(
            kind != "interior_facet" for kind, _ in integrals
        )
        key = (*form.arguments(), *form.ufl_domains()) if is_full else object()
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
        if not self.states.is_trivial:
            return []
        (space,) = blocks_of(self.states.space)
        found = hierarchy.prolongations(self.domain, space, self.is_fixed[: self.size])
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
            rigid_motions=partial(rigid_motions, self.states.space),
            parts=MixedParts(self, self.problem.y.function_space),
            grading=self._stretching_grading(),
            degree=self.degree,
            needs_factorization=self.needs_factorization or has_border(self.states.space),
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
