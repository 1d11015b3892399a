"""For docs/performance.md: the time to identify a coefficient, beside dolfinx-adjoint.

    python benchmarks/inverse [--small] [--limit SECONDS] [--peer-environment FOLDER]

Each solver runs once, in a process of its own with forms compiled beforehand, until its objective is within
1e-4 of the minimum. Times are processor time, from the finished mesh and data on. The peer's environment
is installed on first use, and kept.
"""

import argparse
import json
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
from benchmarks.shared.processes import add_peer_option, peer_python, timed

HERE = Path(__file__).resolve().parent
ACCURACY = 1e-4
PEER_VARIANTS = {
    "sobolev": "dolfinx-adjoint, BLMVM with an H¹ Riesz map",
    "inactive": "The same, with that map restricted to the inactive set by hand",
}


def run(python, script, *arguments):
    return json.loads(timed(python, HERE / script, *arguments)[1])


def row(title, record, work, ratio=""):
    excess = record["objective"] / minimum["objective"] - 1
    print(f"| {title} | {record['seconds']:.1f} | {work} | {excess:.0e} | {ratio} |", flush=True)


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--small", action="store_true", help="1,089 unknowns in place of 66,049")
parser.add_argument("--limit", type=float, default=600, help="stop the peer after so many seconds")
add_peer_option(parser)
options = parser.parse_args()
level, peer = 5 if options.small else 8, peer_python(options.peer_environment)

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
