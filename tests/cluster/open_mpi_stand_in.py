#!/usr/bin/env python
"""Takes the place of `ocp-dolfinx` under Open MPI, for which there is no DOLFINx wheel.

The start of MPI, the check for a lone task and the stop on a signal are the package's own.
"""

import os
import sys
import time
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from pathlib import Path

for name in ("dolfinx", "ocp_dolfinx", "ocp_dolfinx._cli"):  # Without the imports of their __init__.py.
    spec = ModuleSpec(name, None)
    spec.submodule_search_locations = [str(Path(__file__).resolve().parents[2].joinpath(*name.split(".")))]
    sys.modules[name] = module_from_spec(spec)
import_module("ocp_dolfinx._runtime.launch")
MPI = import_module("mpi4py.MPI")

if sys.argv[1] == "info":
    print(MPI.Get_library_version())
elif mistake := import_module("ocp_dolfinx._runtime.lone_task").launch_mistake():
    print(mistake, file=sys.stderr)
    sys.exit(2)
else:
    with import_module("ocp_dolfinx._cli.stopping").StopRequests(MPI.COMM_WORLD, 100) as requests:
        print(f"{MPI.get_vendor()[0]} on {MPI.COMM_WORLD.allreduce(1)} ranks", flush=True)
        while "SLURM_RESTART_COUNT" not in os.environ:
            if reason := requests.reason():
                print(reason)
                sys.exit(3)
            time.sleep(0.1)
