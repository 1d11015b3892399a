"""The table of docs/performance.md: a whole control solve against one state solve, and against a peer.

    python benchmarks/speed [--level 9] [--repeats 3] [--peer-environment FOLDER]
                            [--only ratios,peer,ranks,scaling,startup,other,collectives]

Every figure comes from a process of its own, with forms compiled beforehand, and is the best of
`--repeats`. The processes of a ratio take turns, so that a drifting machine slows both alike. Run
nothing else meanwhile. The peer's virtual environment is installed on first use, and kept.
"""

import argparse
import json
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
from benchmarks.shared.processes import add_peer_option, peer_python, timed

HERE = Path(__file__).resolve().parent
CASES = {
    "cost-1": "Cost 1",
    "cost-0.01": "Cost 1e-2",
    "cubic": "Cost 1e-2, with y³",
    "robin": "Cost 1e-2, Robin control",
    "distributed": "Cost 1e-2, distributed control",
}
PEER_VARIANTS = {
    "plain": "dolfinx-adjoint with L-BFGS-B",
    "scaled": "The same, rescaled by hand",
    "tao": "dolfinx-adjoint with TAO and the L² Riesz map",
}
TIMES = {"mesh", "solve", "mesh_and_solve", "process"}
KNOWN_REDUCTIONS = """
from mpi4py import MPI
from petsc4py import PETSc

vector = PETSc.Vec().createMPI(2)
for _ in range(1000):
    MPI.COMM_WORLD.allreduce(vector.dot(vector))
"""


def run(case, level, *extra, ranks=1, script="ours.py", python=sys.executable):
    launcher = ["mpirun", "-n", ranks] if ranks > 1 else []
    seconds, output = timed(*launcher, python, HERE / script, case, level, *extra)
    return json.loads(output) | {"process": seconds}


def run_twice_at_once(case, level):
    """The record of the slower of two simultaneous runs on one rank each."""
    with ThreadPoolExecutor(2) as pool:
        return max(pool.map(run, [case] * 2, [level] * 2), key=lambda record: record["mesh_and_solve"])


def yardstick(level):
    return run("yardstick", level, script="yardstick.py")


def compile_forms(*cases):
    for case in cases:
        run(case, 3)


def best_in_turns(*jobs, repeats=None):
    """A record for each job, with the least of each of its times."""
    rounds = [[job() for job in jobs] for _ in range(repeats or options.repeats)]
    return [
        runs[0] | {key: min(each[key] for each in runs) for key in TIMES & set(runs[0])}
        for runs in zip(*rounds, strict=True)
    ]


def times(record):
    return "mesh {mesh:.2f} s, solve {solve:.2f} s, process {process:.2f} s".format(**record)


def row(what, figure, detail=""):
    print(f"| {what} | {figure} | {detail} |", flush=True)


def ratios():
    yardstick(3)
    compile_forms(*CASES)
    jobs = [partial(run, case, options.level) for case in CASES]
    plain, *records = best_in_turns(partial(yardstick, options.level), *jobs)
    row("Yardstick", "", times(plain))
    for title, ours in zip(CASES.values(), records, strict=True):
        figure = " and ".join(f"{ours[key] / plain[key]:.2f}" for key in ("solve", "process"))
        detail = "solve {solve:.2f} s, process {process:.2f} s, Newton steps: {newton}".format(**ours)
        row(f"{title}: solve and process over the yardstick's", figure, detail)


def peer():
    python, level = peer_python(options.peer_environment), options.level - 1
    with tempfile.TemporaryDirectory() as folder:

        def run_peer(variant, size):
            return run(variant, size, f"{folder}/{size}.npy", script="peer.py", python=python)

        for size in (3, level):
            run("reference", size, folder)
        run("loose", level, folder)  # It compiles the forms of a start from coarser levels.
        for variant in PEER_VARIANTS:
            run_peer(variant, 3)
        jobs = [partial(run_peer, variant, level) for variant in PEER_VARIANTS]
        ours, *records = best_in_turns(partial(run, "loose", level, folder), *jobs)
    for title, theirs in zip(PEER_VARIANTS.values(), records, strict=True):
        detail = "{solve:.1f} s, {iterations} iterations, control error {error:.0e}".format(**theirs)
        detail += "; ours {solve:.2f} s, error {error:.0e}".format(**ours)
        row(f"{title}, level {level}: its solve over ours", f"{theirs['solve'] / ours['solve']:.1f}", detail)


def ranks():
    """Independent runs finish two problems in their time, so two ranks at best need half of it for one."""
    level = options.level + 1
    compile_forms("cost-1")
    jobs = partial(run, "cost-1", level, ranks=2), partial(run_twice_at_once, "cost-1", level)
    two_ranks, independent = (record["mesh_and_solve"] for record in best_in_turns(*jobs))
    row(
        f"Meshing and solve on two ranks, level {level}: share of what two independent runs get",
        f"{independent / (2 * two_ranks):.2f}",
        f"{two_ranks:.2f} s on two ranks; {independent:.2f} s for the slower of two one-rank runs at once",
    )


def scaling():
    compile_forms("cost-1")
    small, large = best_in_turns(*(partial(run, "cost-1", options.level + step) for step in (-1, 1)))
    each = [record["mesh_and_solve"] / record["unknowns"] * 1e6 for record in (small, large)]
    title = f"Time per unknown, level {options.level + 1} over {options.level - 1}"
    row(title, f"{each[1] / each[0]:.2f}", "{1:.2f} µs and {0:.2f} µs".format(*each))
    memory = f"{large['bytes'] / large['unknowns'] / 1e3:.2f} kB"
    title = f"Peak memory per unknown, level {options.level + 1}"
    row(title, memory, f"{large['unknowns']:,} unknowns")


def startup():
    bare = ["-c", "from mpi4py import MPI; import dolfinx.fem.petsc"]
    example = ["-m", "ocp_dolfinx", "solve", "neumann-lshape"]
    example += ["--set", "mesh.level=5", "--set", "mesh.grading=0.5"]

    def process(arguments):
        return {"process": timed(sys.executable, *arguments)[0]}

    records = best_in_turns(partial(process, example), partial(process, bare), repeats=4 * options.repeats)
    ours, theirs = (record["process"] for record in records)
    row("The level 5 example over a bare import", f"{ours / theirs:.2f}", f"{ours:.2f} s and {theirs:.2f} s")


def other():
    level = options.level
    cases = {
        "no-function": (level, "A `Problem` on the hierarchy, without nested iteration"),
        "own-mesh": (level, "No hierarchy, default solver"),
        "own-mesh-gamg": (level, "No hierarchy, GAMG"),
        "cube": (level - 3, "Unit cube"),
        "own-cube": (level - 3, "Unit cube, no hierarchy"),
    }
    yardstick(3)
    compile_forms(*cases)
    jobs = [partial(run, case, size) for case, (size, _) in cases.items()]
    plain, *records = best_in_turns(partial(yardstick, level), *jobs)
    for (size, title), ours in zip(cases.values(), records, strict=True):
        detail = "{unknowns:,} unknowns, solve {solve:.2f} s, {pde_solves} PDE solves".format(**ours)
        figure = f"{ours['solve'] / plain['solve']:.2f}" if size == level else ""
        row(title, figure, f"{detail}, {ours['bytes'] / ours['unknowns'] / 1e3:.1f} kB each")


def collectives():
    with tempfile.TemporaryDirectory() as folder:
        timed("mpicc", "-shared", "-fPIC", HERE / "reductions.c", "-o", f"{folder}/count.so")

        def count(*arguments):
            preload = "env", f"LD_PRELOAD={folder}/count.so"
            output = timed("mpirun", "-n", 2, *preload, sys.executable, *arguments)[1]
            return int(output.split("collectives")[1].split()[0])

        if (seen := count("-c", KNOWN_REDUCTIONS)) < 2000:
            sys.exit(f"The counter saw {seen} of 2000 reductions: this MPI has other entry points.")
        levels = (options.level - 2, options.level)
        counts = [f"{count(HERE / 'ours.py', 'cost-1', level):,}" for level in levels]
    row("Global collectives on two ranks, levels {} and {}".format(*levels), " and ".join(counts))


PARTS = {part.__name__: part for part in (ratios, peer, ranks, scaling, startup, other, collectives)}
parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--level", type=int, default=9)
parser.add_argument("--repeats", type=int, default=3, help="take the best of so many runs")
parser.add_argument("--only", default=",".join(PARTS), help="the parts to run, separated by commas")
add_peer_option(parser)
options = parser.parse_args()
chosen = options.only.split(",")
if unknown := [name for name in chosen if name not in PARTS]:
    parser.error(f"no part named {', '.join(unknown)}: choose from {', '.join(PARTS)}")
if options.repeats < 1:
    parser.error("--repeats must be at least 1")
print("| Measure | Figure | Details |\n|---|---|---|")
for name in chosen:
    PARTS[name]()
