"""The peak memory of one solve: `memory.py boundary|time LEVEL STEPS BUDGET`, with the budget in bytes."""

import json
import resource
import sys
from functools import partial

import problem

import ocp_dolfinx as ocp


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


kind, level, steps, budget = sys.argv[1], int(sys.argv[2]), int(sys.argv[3]), float(sys.argv[4])
imports = peak_bytes()
build = partial(problem.build, steps=steps, in_time_only=kind == "time", memory=budget)
result = ocp.solve(build, problem.lshape(level))
is_reached = len(result.series["state"]) <= steps
print(json.dumps({"peak": peak_bytes(), "imports": imports, "is_reached": is_reached}))
