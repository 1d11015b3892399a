"""The table of docs/inverse-problems.md: the time to identify a coefficient, beside dolfinx-adjoint.

    python benchmarks/inverse [--small] [--limit SECONDS] [--peer-environment FOLDER]

Each solver runs once, in a process of its own with forms compiled beforehand, until its objective is within
1e-4 of the minimum. Times are processor time, from the finished mesh and data on. The peer's environment
is that of `benchmarks/speed`, which installs it.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
ENVIRONMENT = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(HERE.parents[1])}
ACCURACY = 1e-4
PEER_VARIANTS = {
    "sobolev": "dolfinx-adjoint, BLMVM with an H¹ Riesz map",
    "inactive": "The same, with that map restricted to the inactive set by hand",
}


def run(python, script, *arguments):
    command = list(map(str, [python, HERE / script, *arguments]))
    output = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True)
    if output.returncode:
        sys.exit(f"{command} failed:\n{output.stderr}")
    return json.loads(output.stdout)


def row(title, record, work, ratio=""):
    excess = record["objective"] / minimum["objective"] - 1
    print(f"| {title} | {record['seconds']:.1f} | {work} | {excess:.0e} | {ratio} |", flush=True)


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--small", action="store_true", help="1,089 unknowns in place of 66,049")
parser.add_argument("--limit", type=float, default=600, help="stop the peer after so many seconds")
parser.add_argument(
    "--peer-environment", type=Path, default=CACHE / "ocp-dolfinx/peer-venv", metavar="FOLDER"
)
options = parser.parse_args()
level, peer = 5 if options.small else 8, options.peer_environment / "bin/python"
if not peer.exists():
    parser.error(f"{peer} is missing; `python benchmarks/speed --only peer --level 5` installs it")

run(sys.executable, "ours.py", 3, 1e-8)
run(peer, "peer.py", "sobolev", 3, 0, 0)
minimum = run(sys.executable, "ours.py", level, 1e-8)
goal = (1 + ACCURACY) * minimum["objective"]
print("{unknowns:,} unknowns, objective {objective:.8e}, bounds active on {active:.0%}\n".format(**minimum))
print("| Solver | Seconds | Work | Objective above the minimum | Time over ours |\n|---|---|---|---|---|")
row("Ours, default tolerance", minimum, f"Newton steps: {minimum['newton']}")
for exponent in range(1, 9):  # The loosest tolerance that reaches the goal.
    if (ours := run(sys.executable, "ours.py", level, 10.0**-exponent))["objective"] <= goal:
        break
row(f"Ours, tolerance 1e-{exponent}", ours, f"Newton steps: {ours['newton']}", "1")
for variant, title in PEER_VARIANTS.items():
    theirs = run(peer, "peer.py", variant, level, goal, options.limit)
    bound = "more than " if theirs["objective"] > goal else ""
    row(
        title,
        theirs,
        f"Gradients: {theirs['evaluations']}",
        f"{bound}{theirs['seconds'] / ours['seconds']:.1f}",
    )
