"""hp elements against linear elements on `mixed-exact`: unknowns, time and memory for a control error.

    python benchmarks/hp.py [--error 1e-6] [--repeat 3] [--picture FILE]

Both take the default path of a problem file, on one rank. Each level runs in a process of its own,
after a small solve that loads the forms. The time is that of meshing, building the forms and solving.
"""

import argparse
import json
import resource
import subprocess
import sys
import time

import ocp_dolfinx as ocp  # isort: skip  It starts MPI before DOLFINx loads.

from mpi4py import MPI

import numpy as np

from ocp_dolfinx._io.problem_files import load

METHODS = {"P1": "1", "hp": "hp"}
FIRST_LEVEL = 4


def measure(degree, level):
    file = load(MPI.COMM_WORLD, "mixed-exact", [f"state.degree={degree}"])
    ocp.solve(file.build, file.domain(FIRST_LEVEL))
    began = time.perf_counter()
    domain = file.domain(level)
    result = ocp.solve(file.build, domain)
    seconds = time.perf_counter() - began
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )
    error = ocp.errors(result, **file.exact(domain), names=["control_l2"])["control_l2"]
    return {
        "level": level,
        "unknowns": result.dofs["state"],
        "error": error,
        "seconds": seconds,
        "MB": megabytes,
    }


def levels_down_to(error, name, repeat):
    rows = []
    while not rows or rows[-1]["error"] > error:
        command = [sys.executable, __file__, "--one", METHODS[name], str(FIRST_LEVEL + len(rows))]
        runs = [json.loads(subprocess.check_output(command)) for _ in range(repeat)]
        rows.append(row := min(runs, key=lambda run: run["seconds"]))
        cells = "{level} | {unknowns:,} | {error:.2e} | {seconds:.2f} | {MB:.0f}".format(**row)
        print(f"| {name} | {cells} |", flush=True)
    return rows


def at_error(rows, key, error):
    """Between the levels, on logarithmic axes."""
    errors, values = np.log([[row["error"], row[key]] for row in reversed(rows)]).T
    return float(np.exp(np.interp(np.log(error), errors, values)))


def draw(found, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    for axes, key, label in ((left, "unknowns", "unknowns"), (right, "seconds", "seconds, meshing included")):
        for (name, rows), marker in zip(found.items(), "so", strict=True):
            axes.loglog([row[key] for row in rows], [row["error"] for row in rows], marker=marker, label=name)
        axes.set_xlabel(label)
        axes.grid(alpha=0.3)
    left.set_ylabel("$L^2$ error of the control")
    left.legend()
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--error", type=float, default=1e-6, help="refine until the control is this accurate")
    parser.add_argument("--repeat", type=int, default=3, help="take the fastest of this many runs")
    parser.add_argument("--picture", help="draw the error against unknowns and time into this file")
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        print(json.dumps(measure(options.one[0], int(options.one[1]))))
        return
    print("| Elements | Level | Unknowns | Control error | Seconds | Peak MB |\n|---|---|---|---|---|---|")
    found = {name: levels_down_to(options.error, name, options.repeat) for name in METHODS}
    print(f"\nP1 over hp, for a control error of {options.error:g}:")
    for key in ("unknowns", "seconds", "MB"):
        first = found["P1"][-1][key] / found["hp"][-1][key]
        between = at_error(found["P1"], key, options.error) / at_error(found["hp"], key, options.error)
        print(f"  {key}: {first:.1f} on the first levels that reach it, {between:.1f} interpolated")
    if options.picture:
        draw(found, options.picture)


if __name__ == "__main__":
    main()
