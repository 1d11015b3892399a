"""Which PETSc methods solve a system, best first, as entries of the options database."""

from typing import Any, NamedTuple

from petsc4py import PETSc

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


class Hierarchy(NamedTuple):
    """What the choice of multigrid's parts depends on."""

    grading: float
    coarse_size: int


def _multigrid(hierarchy: Hierarchy, symmetric: bool, seams: bool) -> Method:
    """Moving nodes stretches cells by 1/grading, which takes a stronger smoother."""
    grading = hierarchy.grading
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
    method[block + "pc_factor_levels"] = min(round(1 / grading - 1), 3)
    return method


def _direct(symmetric: bool, dim: int, ranks: int) -> Method:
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


def _algebraic_multigrid(dim: int) -> Method:
    if PETSc.Sys.hasExternalPackage("hypre"):
        return {"pc_type": "hypre", "pc_hypre_boomeramg_strong_threshold": 0.25 if dim < 3 else 0.6}
    return {"pc_type": "gamg", "pc_gamg_reuse_interpolation": True}


def wants_hierarchy(size: int, dim: int, many_solves: bool) -> bool:
    """Thousands of accurate solves, as bounds on the state need, repay a factorization."""
    return size > (_DIRECT_BELOW_AMG[dim] if many_solves else _DIRECT_BELOW_MULTIGRID)


def methods(
    size: int, dim: int, ranks: int, symmetric: bool, hierarchy: Hierarchy | None, tuned: bool = False
) -> list[Method]:
    """Each is tried if those before it fail, as they may on an indefinite operator.

    Unless `tuned`, multigrid has the plain parts that a user's options expect to find.
    """
    direct = _direct(symmetric, dim, ranks)
    if hierarchy:
        preconditioner = _multigrid(hierarchy, symmetric, seams=tuned and ranks > 1)
        coarse = _REPLICATED if tuned and hierarchy.coarse_size <= _SMALL_COARSE_GRID else direct
        preconditioner |= {f"mg_coarse_{key}": value for key, value in coarse.items()}
        if tuned and size <= _DIRECT_BELOW_AMG[dim]:
            preconditioner["ksp_max_it"] = _HOPELESS_ITERATIONS
    elif size > _DIRECT_BELOW_AMG[dim]:
        preconditioner = _algebraic_multigrid(dim)
    else:
        return [direct]
    krylov = ["cg", "gmres"] if symmetric else ["gmres"]
    return [{"ksp_type": name, "ksp_max_it": 200, **preconditioner} for name in krylov] + [direct]


def overridden(defaults: list[Method], chosen: Method, symmetric: bool) -> list[Method]:
    """The user's options on top of the first default; there is no fallback from a user's own solver."""
    if not {"ksp_type", "pc_type"} & set(chosen):
        return [default | chosen for default in defaults]
    first = defaults[0]
    if chosen.get("pc_type", first["pc_type"]) != first["pc_type"]:
        exact = chosen["pc_type"] in ("lu", "cholesky")
        first = {"ksp_type": "preonly" if exact else "cg" if symmetric else "gmres"}
    return [first | chosen]
