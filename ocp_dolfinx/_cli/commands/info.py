"""`ocp-dolfinx info`: the versions and the solvers of this installation."""

from argparse import Namespace
from importlib import import_module
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._cli.console import Console
from ocp_dolfinx._driver.record import FORMAT, to_json, versions

_EXTERNAL_SOLVERS = ("mumps", "superlu_dist", "suitesparse", "hypre")


def run(comm: MPI.Comm, options: Namespace, console: Console) -> None:
    found = versions() | {name: _version(name) for name in ("scipy", "gmsh", "h5py", "matplotlib")}
    facts: dict[str, Any] = {
        "ranks": comm.size,
        "scalar_type": np.dtype(PETSc.ScalarType).name,
        "index_type": np.dtype(PETSc.IntType).name,
        "solvers": ["mg", "gamg", *filter(PETSc.Sys.hasExternalPackage, _EXTERNAL_SOLVERS)],
        "form_cache": str(dolfinx.jit.get_options()["cache_dir"]),
    }
    if options.json:
        console.result(to_json({"format": FORMAT, "versions": found, **facts}))
        return
    facts["solvers"] = ", ".join(facts["solvers"])
    real = not np.issubdtype(PETSc.ScalarType, np.complexfloating)
    facts["scalar_type"] += " (real)" if real else " (complex: this package needs a real build of PETSc)"
    console.result("".join(f"{name:12} {value}\n" for name, value in (found | facts).items()))


def _version(name: str) -> str:
    try:
        return import_module(name).__version__
    except (ImportError, OSError) as error:  # gmsh raises the second for a missing system library.
        return f"not available ({error})"
