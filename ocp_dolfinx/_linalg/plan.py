"""The solver plan: which PETSc methods solve a system, best first, as entries of the options database."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._linalg.fields import Fields
from ocp_dolfinx._linalg.seams import DAMPING, SeamSmoother

Method = dict[str, Any]

# Measured sizes up to which one reused factorization beats the iterative methods.
_DIRECT_BELOW_MULTIGRID = 5_000
_DIRECT_BELOW_AMG = {1: 10**9, 2: 2_000_000, 3: 20_000}
# Multigrid that takes more iterations than this is slower than a factorization of such a size.
_HOPELESS_ITERATIONS = 30
# On a coarse grid this small, each rank's own factorization takes one exchange where MUMPS takes dozens.
_SMALL_COARSE_GRID = 2_000
# PETSc's threshold for a zero pivot is absolute, but F may have any scale.
_REPLICATED: Method = {"ksp_type": "preonly", "pc_type": "redundant", "redundant_pc_factor_zeropivot": 0.0}


@dataclass(frozen=True, eq=False)
class Structure:
    """What is known of the state's operators before any of them is assembled.

    Attributes:
        size: The number of unknowns on all ranks.
        dim: The dimension of the mesh.
        fixed_dofs: The rank's own Dirichlet dofs.
        constant: The vector of the function that is one in every field, and zero at those dofs.
        hierarchy: Builds multigrid's prolongations, coarsest first; there may be none.
        rigid_motions: Gives those of a displacement as rows, for algebraic multigrid; none for other states.
        grading: The strongest grading of the mesh, which stretches its cells.
        degree: That of the elements. Above one, the finest prolongation raises the degree.
        needs_factorization: Whether iterative methods are known to fail.
        has_many_solves: Whether there will be thousands of accurate solves, which repay a factorization.
        user_options: The PETSc options that change the method.
    """

    fields: Fields
    size: int
    dim: int
    fixed_dofs: np.ndarray
    constant: np.ndarray
    hierarchy: Callable[[], list[PETSc.Mat]]
    rigid_motions: Callable[[], np.ndarray]
    grading: float
    degree: int
    needs_factorization: bool
    has_many_solves: bool
    user_options: Method

    @cached_property
    def prolongations(self) -> list[PETSc.Mat]:
        """The hierarchy, if it is worth building."""
        limit = (
            _DIRECT_BELOW_AMG[self.dim] if self.has_many_solves or self.dim == 1 else _DIRECT_BELOW_MULTIGRID
        )
        return self.hierarchy() if self.size > limit or self.user_options.get("pc_type") == "mg" else []


def plan(structure: Structure, symmetric: bool) -> list[Method]:
    """Each method is tried if those before it fail, as they may on an indefinite operator.

    With any user option, multigrid has the plain parts that such options expect to find.
    """
    size, dim, ranks = structure.size, structure.dim, structure.fields.comm.size
    direct, tuned = factorization(symmetric, dim, ranks), not structure.user_options
    preconditioner: Method | None = None
    if structure.prolongations:
        preconditioner = _multigrid(structure, symmetric, seams=tuned and ranks > 1)
        coarse = coarse_method(structure, symmetric)
        preconditioner |= {f"mg_coarse_{key}": value for key, value in coarse.items()}
        if tuned and size <= _DIRECT_BELOW_AMG[dim]:
            preconditioner["ksp_max_it"] = _HOPELESS_ITERATIONS
    elif not structure.needs_factorization:
        preconditioner = algebraic_multigrid(size, dim)
    krylov = ["cg", "gmres"] if symmetric else ["gmres"]
    iterative = (
        [{"ksp_type": name, "ksp_max_it": 200} | preconditioner for name in krylov] if preconditioner else []
    )
    # LU is the last resort, as it presumes nothing.
    defaults = [*iterative, direct] + [factorization(False, dim, ranks)] * symmetric
    return _overridden(defaults, structure.user_options, symmetric)


def coarse_method(structure: Structure, symmetric: bool) -> Method:
    """The one for the coarsest level of the hierarchy."""
    size = structure.prolongations[0].getSize()[1]
    if size <= _SMALL_COARSE_GRID and not structure.user_options:
        return _REPLICATED
    if algebraic := algebraic_multigrid(size, structure.dim):
        return {"ksp_type": "preonly"} | algebraic
    return factorization(symmetric, structure.dim, structure.fields.comm.size)


def _multigrid(structure: Structure, symmetric: bool, seams: bool) -> Method:
    """Moving nodes stretches cells by 1/grading, which takes a stronger smoother."""
    grading = structure.grading
    method: Method = {
        "pc_type": "mg",
        "pc_mg_galerkin": "both",
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": min(max(1, round((0.5 / grading) ** 2)), 4),
        "mg_levels_ksp_richardson_scale": DAMPING,
        "mg_levels_pc_type": "python" if seams else "bjacobi",
    }
    if seams:
        method["mg_levels_pc_python_type"] = f"{SeamSmoother.__module__}.{SeamSmoother.__name__}"
    block = "mg_levels_block_sub_" if seams else "mg_levels_sub_"
    method[block + "pc_type"] = "icc" if symmetric else "ilu"
    method[block + "pc_factor_levels"] = fill = min(round(1 / grading - 1), 3)
    if structure.degree > 1:  # Such a matrix has the fill of one more level already.
        finest = block.replace("levels", f"levels_{len(structure.prolongations)}")
        method[finest + "pc_factor_levels"] = max(fill - 1, 0)
    return method


def factorization(symmetric: bool, dim: int, ranks: int) -> Method:
    method: Method = {"ksp_type": "preonly", "pc_type": "lu"}
    if PETSc.Sys.hasExternalPackage("mumps"):
        method |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 50}
        if symmetric:
            method["pc_type"] = "cholesky"
        if dim < 3:  # In the plane, minimum fill is found much faster than the default ordering.
            method["mat_mumps_icntl_7"] = 2
    elif PETSc.Sys.hasExternalPackage("superlu_dist"):
        method["pc_factor_mat_solver_type"] = "superlu_dist"
    elif ranks > 1:
        method["pc_type"] = "redundant"
    return method


def algebraic_multigrid(size: int, dim: int) -> Method | None:
    """None where a factorization is faster."""
    if size <= _DIRECT_BELOW_AMG[dim]:
        return None
    if PETSc.Sys.hasExternalPackage("hypre"):
        return {"pc_type": "hypre", "pc_hypre_boomeramg_strong_threshold": 0.25 if dim < 3 else 0.6}
    return {"pc_type": "gamg", "pc_gamg_reuse_interpolation": True}


def _overridden(defaults: list[Method], options: Method, symmetric: bool) -> list[Method]:
    """The user's options on top of the first default; there is no fallback from a user's own solver."""
    if not {"ksp_type", "pc_type"} & set(options):
        return [default | options for default in defaults]
    first = defaults[0]
    if options.get("pc_type", first["pc_type"]) != first["pc_type"]:
        exact = options["pc_type"] in ("lu", "cholesky")
        first = {"ksp_type": "preonly" if exact else "cg" if symmetric else "gmres"}
    return [first | options]
