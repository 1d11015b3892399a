"""Lack of memory is called that, whichever solver meets it."""

import pytest

# MUMPS's ICNTL(23) is its limit in megabytes. The address space is limited as `ulimit -v` does it.
PROGRAM = """
import resource, sys
from problems import *

def solve(level, power, options):
    domain = ocp.mesh.box(MPI.COMM_WORLD, level=level)
    y, v, _ = unknowns(domain)
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y + y**power - 1) * v) * ufl.dx
    direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    return lambda: ocp.solve(ocp.Problem(F, None, y), petsc_options=direct | options)

power, limit = int(sys.argv[1]), sys.argv[2]
solve(1, power, {})()
large = solve(5, power, {"mat_mumps_icntl_23": 5} if limit == "mumps" else {})
if limit == "system":
    used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 110 * 2**20, resource.getrlimit(resource.RLIMIT_AS)[1]))
try:
    large()
except ocp.SolverError as error:
    print(error)
"""


@pytest.mark.slow_variants
@pytest.mark.parametrize(("power", "limit", "ranks"), [(1, "system", 1), (3, "mumps", 2)])
def test_a_factorization_without_memory_says_so_and_what_helps(run, pytestconfig, power, limit, ranks):
    done = run("python", "-c", PROGRAM, power, limit, ranks=ranks, cwd=pytestconfig.rootpath / "tests")
    assert done.stdout.count("ran out of memory") == done.stdout.count('"gamg"') == ranks
    assert "singular" not in done.stdout and "no solution" not in done.stdout
