"""A direct solver that keeps its factors, which neither peer does from one evaluation to the next."""

import numpy as np
from petsc4py import PETSc

_KEPT = 4
_solvers = {}
PETSc.Options()["mat_cholmod_nmethods"] = 2  # The ordering that ours takes.


def solver_for(matrix, is_kept=True):
    """The Cholesky factorization that ours takes too: all are symmetric. A product tells them apart."""
    probe, image = matrix.createVecs()
    probe.array[:] = np.sin(np.arange(probe.size))
    matrix.mult(probe, image)
    if (key := (probe.size, f"{image.norm():.12e}", f"{image.dot(probe):.12e}")) in _solvers:
        _solvers[key] = _solvers.pop(key)
        return _solvers[key]
    alike = [other for other in _solvers if other[0] == probe.size]
    if len(alike) < _KEPT or not is_kept:
        solver = PETSc.KSP().create(matrix.comm)
        solver.setType("preonly")
        solver.pc.setType("cholesky")
        solver.pc.setFactorSolverType("cholmod" if matrix.getDiagonal().min()[1] > 0 else "mumps")
        solver.setOperators(matrix.copy())
        solver.setFromOptions()
    else:  # The oldest one's ordering serves again.
        solver = _solvers.pop(alike[0])
        matrix.copy(solver.getOperators()[0], PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    if is_kept:
        _solvers[key] = solver
    return solver
