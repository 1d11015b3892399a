"""Control of the heat equation, against one simulation in plain DOLFINx and against dolfinx-adjoint.

    python benchmarks/time_dependent [--small] [--peer scaled|tao|none] [--whole-peer]
    python benchmarks/time_dependent --memory [--small]

The problem is in problem.py, with level 7 and 100 steps. Times are those of the processor on one rank, with
forms compiled beforehand and without the mesh. The peer must reach the error of our control at a tolerance
of 1e-6, and is stopped once it has taken 12 times our time for that. The full size fails if it takes more
than 10 yardsticks, or more than a tenth of the peer's time.

`--memory` compares the peaks of fresh processes for 50 and 500 steps on level 6, with a budget of two
states for each of the fewer steps. It fails if a peak grows by more than half.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
from benchmarks.shared.processes import add_peer_option, peer_python, timed

HERE = Path(__file__).resolve().parent
MAX_YARDSTICKS, LEAST_LEAD, PATIENCE, MAX_GROWTH = 10, 10, 12, 1.5


def run(script, *arguments, python=sys.executable):
    return json.loads(timed(python, HERE / script, *arguments)[1])


def say(line):
    print(line, flush=True)


def speed(level, steps, folder):
    """Whether the limits hold."""
    ours = run("ours.py", level, steps, f"{folder}/control.npy")
    yardsticks = ours["seconds"] / ours["yardstick"]
    say(f"{ours['unknowns']:,} unknowns of the state, {steps} steps, at a bound on {ours['active']:.0%}")
    say("yardstick: {yardstick:.2f} s".format(**ours))
    say(f"ours: {ours['seconds']:.2f} s, {yardsticks:.1f} yardsticks; the limit is {MAX_YARDSTICKS}")
    say("  on the finest level {newton} Newton steps and {pde_solves} solves".format(**ours))
    say("ours with tolerance 1e-6: {loose_seconds:.2f} s, control error {loose_error:.0e}".format(**ours))
    is_ahead = options.peer == "none" or lead_over_peer(level, ours, folder) >= LEAST_LEAD
    return is_ahead and yardsticks <= MAX_YARDSTICKS


def lead_over_peer(level, ours, folder):
    seconds, error = ours["loose_seconds"], ours["loose_error"]
    python, limit = peer_python(options.peer_environment), "inf" if options.whole_peer else PATIENCE * seconds
    run("ours.py", 2, 4, f"{folder}/tiny.npy")
    run("peer.py", options.peer, 2, f"{folder}/tiny.npy", 0, 0, python=python)  # It compiles the forms.
    peer = run("peer.py", options.peer, level, f"{folder}/control.npy", error, limit, python=python)
    lead, bound = peer["seconds"] / seconds, "" if peer["is_accurate"] else "more than "
    say("dolfinx-adjoint: {seconds:.1f} s, {iterations} iterations, control error {error:.0e}".format(**peer))
    say(f"  {bound}{lead:.1f} times our time; the least is {LEAST_LEAD}")
    return lead


def memory(level, steps):
    """Whether the limit holds."""
    unknowns = (2**level + 1) * (3 * 2**level + 1)
    budget, growths = 2 * steps * 8 * unknowns, []
    say(f"{unknowns:,} unknowns of the state, a budget of {budget / 1e6:.0f} MB")
    for kind, title in (("boundary", "boundary control"), ("time", "control in time only")):
        run("memory.py", kind, 2, 4, 1)  # It compiles the forms.
        few, many = (run("memory.py", kind, level, count, budget) for count in (steps, 10 * steps))
        if not few["is_reached"]:
            sys.exit("The budget was not reached: take more steps.")
        growths.append(many["peak"] / few["peak"])
        peaks = f"{few['peak'] / 1e6:.0f} MB for {steps} steps, {many['peak'] / 1e6:.0f} MB for {10 * steps}"
        say(f"{title}: {peaks}, of which imports take {few['imports'] / 1e6:.0f} MB")
        say(f"  {growths[-1]:.2f} times as much; the limit is {MAX_GROWTH}")
    return max(growths) <= MAX_GROWTH


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--small", action="store_true", help="level 4 and 10 steps, without limits")
parser.add_argument("--level", type=int, help="another level of the mesh")
parser.add_argument("--steps", type=int, help="another number of steps")
parser.add_argument("--memory", action="store_true", help="measure the peak memory instead of the time")
parser.add_argument(
    "--peer", choices=["tao", "scaled", "none"], default="scaled", help="the peer's optimizer"
)
parser.add_argument("--whole-peer", action="store_true", help="let the peer reach our accuracy")
add_peer_option(parser)
options = parser.parse_args()
level, steps = (4, 10) if options.small else (6, 50) if options.memory else (7, 100)
level, steps = options.level or level, options.steps or steps
with tempfile.TemporaryDirectory() as folder:
    is_met = memory(level, steps) if options.memory else speed(level, steps, folder)
sys.exit(not (is_met or options.small))
