"""The solver plan: which PETSc methods solve a system, best first, as entries of the options database."""

import re
from dataclasses import replace
from typing import Any

from petsc4py import PETSc

from ocp_dolfinx._linalg.seams import DAMPING, SeamSmoother
from ocp_dolfinx._linalg.structure import DIRECT_BELOW_AMG, Split, Structure

Method = dict[str, Any]

# Multigrid that takes more iterations than this is slower than a factorization of such a size.
_HOPELESS_ITERATIONS = 30
# On a coarse grid this small, each rank's own factorization takes one exchange where MUMPS takes dozens.
_SMALL_COARSE_GRID = 2_000
# PETSc's threshold for a zero pivot is absolute, but F may have any scale.
REPLICATED: Method = {"ksp_type": "preonly", "pc_type": "redundant", "redundant_pc_factor_zeropivot": 0.0}
# PETSc's own factors solve three times faster than MUMPS's, but take longer to make, and have no pivoting.
_NATIVE: Method = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "petsc",
    "pc_factor_zeropivot": 0.0,
}
# It solves twice as fast as MUMPS. Its other kind of factors would go on past a negative pivot, unstably.
_SUPERNODAL: Method = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "cholmod",
    "mat_cholmod_factor": "supernodal",
    "mat_cholmod_print": 0,  # It would warn of that pivot on standard output.
}
# Also where PETSc has hypre, which is slower: see benchmarks/algebraic_multigrid.py.
ALGEBRAIC_MULTIGRID: Method = {"pc_type": "gamg", "pc_gamg_reuse_interpolation": True}
# BoomerAMG coarsens along the strong couplings. These options keep its coarse grids sparse.
_CLASSICAL_MULTIGRID: Method = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
}
# The most unknowns for which PETSc's own LU is tried, by whether there are time steps to repay it.
_NATIVE_FACTORS = {True: 300_000, False: 100_000}
# Convection makes the coarsest grids unstable, so the velocity's multigrid ends at up to this size.
_COARSE_GRID_WITH_CONVECTION = 10_000
_OWN_SPLIT = re.compile(
    r"^fieldsplit_(?!(velocity|pressure)_\D|ksp_|pc_)|^pc_fieldsplit_(\d|detect_saddle_point|block_size)"
)
_MAX_ITERATIONS = 200  # After these, a Krylov method has failed.
_MAX_SLOW_ITERATIONS = 600  # The same with the field split, or without a coarse grid.
_SPLIT_RESTART, _SCHWARZ_RESTART = 120, 60  # The restart lengths of their GMRES.
_MAX_PAIR_ITERATIONS = 100  # For the pair of state and adjoint, without a restart.
_JACOBI_DAMPING = 0.7  # Stable for the mass matrix of tetrahedra too.
# The multigrid smoother on graded meshes, by whether in 3D: below which grading its sweeps grow, their most,
# and the most fill of its incomplete factorization. In 3D fill is dear, and does not reach across ranks.
_SMOOTHING = {False: (0.5, 4, 3), True: (0.85, 8, 1)}
_MUMPS_WORKSPACE = 50  # ICNTL(14): extra memory, in per cent.
_CHOLMOD_MINIMUM_DEGREE = 2  # Its orderings to try: a given one, and AMD.
_MUMPS_MINIMUM_FILL = 2  # ICNTL(7): the approximate minimum fill ordering.


def plan(structure: Structure, symmetric: bool, is_saddle_point: bool, split: Split | None) -> list[Method]:
    """The methods to try in turn. The first ones may fail on an indefinite operator.

    With any user option, multigrid has the plain parts that such options expect to find.
    """
    size, dim, ranks = structure.size, structure.dim, structure.fields.comm.size
    direct, tuned = factorization(symmetric, dim, ranks), not structure.user_options
    preconditioner: Method | None = None
    if split:
        preconditioner = _field_split(structure, symmetric, split)
    elif structure.prolongations:
        preconditioner = _multigrid(structure, symmetric, structure.prolongations)
        if tuned and size <= DIRECT_BELOW_AMG[dim]:
            preconditioner["ksp_max_it"] = _HOPELESS_ITERATIONS
    elif size > DIRECT_BELOW_AMG[dim] and not structure.needs_factorization:
        preconditioner = ALGEBRAIC_MULTIGRID
    krylov = ["cg", "gmres"] if symmetric and not split else ["gmres"]
    iterative = (
        [{"ksp_type": name, "ksp_max_it": _MAX_ITERATIONS} | preconditioner for name in krylov]
        if preconditioner
        else []
    )
    if iterative and tuned and (rescue := _after_multigrid(structure, symmetric)):
        patience = _HOPELESS_ITERATIONS * (1 if structure.prolongations else 2)
        iterative[:1] = [iterative[0] | {"ksp_max_it": patience}, rescue]
    # LU is the last resort, as it presumes nothing.
    is_plain = (
        structure.fields.count == ranks == 1
        and dim < 3
        and size <= _NATIVE_FACTORS[structure.has_time]
        and tuned
    )
    native = [_NATIVE] if structure.has_many_solves and is_plain and not iterative else []
    definite = definite_factorizations(dim, ranks) if symmetric and tuned and not is_saddle_point else []
    defaults = [*iterative, *native, *definite, direct] + [factorization(False, dim, ranks)] * symmetric
    if structure.fields.count > 1 and structure.user_options.get("pc_type") in ("lu", "cholesky"):
        return [direct | structure.user_options]  # PETSc's own factorization does not pivot.
    return _overridden(defaults, structure.user_options, symmetric)


def _after_multigrid(structure: Structure, symmetric: bool) -> Method | None:
    """For a large scalar problem on which our own levels or GAMG degrade."""
    if structure.size <= DIRECT_BELOW_AMG[structure.dim] or structure.fields.count > 1:
        return None
    if not symmetric:  # Convection makes the coarse grids unstable, but suits an incomplete factorization.
        return {
            "ksp_type": "gmres",
            "ksp_max_it": _MAX_SLOW_ITERATIONS,
            "ksp_gmres_restart": _SCHWARZ_RESTART,
            "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
            "pc_type": "asm",
            "sub_pc_type": "ilu",
            "sub_pc_factor_levels": 2 if structure.degree == 1 else 1,
            "sub_pc_factor_zeropivot": 0.0,
        }
    if PETSc.Sys.hasExternalPackage("hypre"):  # For stretched cells and anisotropic diffusion.
        return {"ksp_type": "cg", "ksp_max_it": _MAX_ITERATIONS} | _CLASSICAL_MULTIGRID
    return None


def wants_split(structure: Structure) -> bool:
    """Whether a saddle point system is solved by our field split: above a size, or if the user asks."""
    options = structure.user_options
    if "pc_type" in options:
        return options["pc_type"] == "fieldsplit" and not any(map(_OWN_SPLIT.search, options))
    return structure.size > DIRECT_BELOW_AMG[structure.dim] and not structure.needs_factorization


def without_needless_levels(split: Split, symmetric: bool) -> Split:
    """The velocity's multigrid ends at the finest grid that is small enough to be factorized."""
    limit = _SMALL_COARSE_GRID if symmetric else _COARSE_GRID_WITH_CONVECTION
    return replace(split, prolongations=from_small_level(split.prolongations, limit))


def from_small_level(prolongations: list[PETSc.Mat], limit: float) -> list[PETSc.Mat]:
    """The prolongations from the finest level with at most `limit` unknowns on; all if there is none."""
    small = sum(matrix.getSize()[1] <= limit for matrix in prolongations)
    return prolongations[max(small - 1, 0) :]


def _field_split(structure: Structure, symmetric: bool, split: Split) -> Method:
    """A block triangular preconditioner: one multigrid cycle, and `SchurInverse` for the pressure."""
    if split.prolongations:
        velocity = _multigrid(structure, symmetric, split.prolongations)
    else:
        velocity = ALGEBRAIC_MULTIGRID
    return {
        "ksp_max_it": _MAX_SLOW_ITERATIONS,
        "ksp_gmres_restart": _SPLIT_RESTART,
        "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_fact_type": "lower",
        "pc_fieldsplit_schur_precondition": "self",
        **_prefixed("fieldsplit_velocity_", {"ksp_type": "preonly"} | velocity),
        **_prefixed("fieldsplit_pressure_", {"ksp_type": "preonly", "pc_type": "python"}),
    }


def _prefixed(prefix: str, method: Method) -> Method:
    return {prefix + key: value for key, value in method.items()}


def coarse_method(structure: Structure, symmetric: bool, size: int) -> Method:
    """An approximate inverse for a scalar or coarse operator of that size."""
    if size <= _SMALL_COARSE_GRID and not structure.user_options:
        return REPLICATED
    if size > DIRECT_BELOW_AMG[structure.dim]:
        return {"ksp_type": "preonly"} | ALGEBRAIC_MULTIGRID
    return factorization(symmetric, structure.dim, structure.fields.comm.size)


def _multigrid(structure: Structure, symmetric: bool, prolongations: list[PETSc.Mat]) -> Method:
    """Geometric multigrid. A grading transform stretches cells, which takes a stronger smoother."""
    grading, seams = structure.grading, not structure.user_options and structure.fields.comm.size > 1
    onset, most_sweeps, most_fill = _SMOOTHING[structure.dim == 3]
    method: Method = {
        "pc_type": "mg",
        "pc_mg_galerkin": "both",
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": min(max(1, round((onset / grading) ** 2)), most_sweeps),
        "mg_levels_ksp_richardson_scale": DAMPING,
        "mg_levels_pc_type": "python" if seams else "bjacobi",
    }
    if seams:
        method["mg_levels_pc_python_type"] = f"{SeamSmoother.__module__}.{SeamSmoother.__name__}"
    block = "mg_levels_block_sub_" if seams else "mg_levels_sub_"
    method[block + "pc_type"] = "icc" if symmetric else "ilu"
    method[block + "pc_factor_levels"] = fill = min(round(1 / grading - 1), most_fill)
    if structure.degree > 1:  # Such a matrix has the fill of one more level already.
        finest = block.replace("levels", f"levels_{len(prolongations)}")
        method[finest + "pc_factor_levels"] = max(fill - 1, 0)
    return method | _prefixed(
        "mg_coarse_", coarse_method(structure, symmetric, prolongations[0].getSize()[1])
    )


def pair_multigrid(by_lines: bool, ranks: int) -> Method:
    """GMRES and V-cycles for the optimality system. Jacobi's method `by_lines` smooths less than ILU."""
    return {
        "ksp_type": "gmres",
        "ksp_max_it": _MAX_PAIR_ITERATIONS,
        "ksp_gmres_restart": _MAX_PAIR_ITERATIONS,
        "ksp_gmres_cgs_refinement_type": "refine_ifneeded",
        "pc_type": "mg",
        "pc_mg_galerkin": "none",
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 2 if by_lines else 1,
        "mg_levels_ksp_richardson_scale": _JACOBI_DAMPING if by_lines else DAMPING,
        "mg_levels_pc_type": "bjacobi",
        "mg_levels_sub_pc_type": "ilu" if by_lines else "icc",
        "mg_levels_sub_pc_factor_zeropivot": 0.0,
    } | _prefixed("mg_coarse_", factorization(False, 3, ranks))


def factorization(symmetric: bool, dim: int, ranks: int) -> Method:
    """The best direct solver that this PETSc has."""
    method: Method = {"ksp_type": "preonly", "pc_type": "lu"}
    if PETSc.Sys.hasExternalPackage("mumps"):
        method |= {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": _MUMPS_WORKSPACE}
        if symmetric:
            method["pc_type"] = "cholesky"
        if dim < 3:  # In the plane, minimum fill is found much faster than the default ordering.
            method["mat_mumps_icntl_7"] = _MUMPS_MINIMUM_FILL
    elif PETSc.Sys.hasExternalPackage("superlu_dist"):
        method["pc_factor_mat_solver_type"] = "superlu_dist"
    elif ranks > 1:
        method["pc_type"] = "redundant"
    return method


def definite_factorizations(dim: int, ranks: int) -> list[Method]:
    """Those that beat `factorization`, but refuse a matrix that is not positive definite."""
    # In the plane, minimum degree is as good as the default ordering, and is found three times faster.
    ordering = {"mat_cholmod_nmethods": _CHOLMOD_MINIMUM_DEGREE} if dim < 3 else {}
    return [_SUPERNODAL | ordering] if ranks == 1 and PETSc.Sys.hasExternalPackage("cholmod") else []


def _overridden(defaults: list[Method], options: Method, symmetric: bool) -> list[Method]:
    """The user's options on top of the first default; there is no fallback from a user's own solver."""
    if not {"ksp_type", "pc_type"} & set(options):
        return [default | options for default in defaults]
    first = defaults[0]
    if options.get("pc_type", first["pc_type"]) != first["pc_type"]:
        krylov = "cg" if symmetric and options["pc_type"] != "fieldsplit" else "gmres"
        first = {"ksp_type": "preonly" if options["pc_type"] in ("lu", "cholesky") else krylov}
    return [first | options]
