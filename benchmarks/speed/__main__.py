"""The table of docs/performance.md: a whole control solve against one state solve, and against a peer.

    python benchmarks/speed [--level 9] [--repeat 3] [--only ratios,peer,scaling,startup,other,collectives]

Every figure comes from a process of its own, with forms compiled beforehand, and is the best of
`--repeat`. Run nothing else meanwhile.
"""

import argparse
import functools
import json
import os
import subprocess
import sys
import tempfile
import time
import venv
from pathlib import Path

HERE = Path(__file__).resolve().parent
PEER = HERE / ".venv"
ENVIRONMENT = os.environ | {
    "OMP_NUM_THREADS": "1",
    "PYTHONDONTWRITEBYTECODE": "",  # As after an installation, imports do not compile.
    "PYTHONPATH": os.pathsep.join(filter(None, [str(HERE.parents[1]), os.environ.get("PYTHONPATH")])),
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
}
CASES = {
    "cost-1": ("Cost 1", 2),
    "cost-0.01": ("Cost 1e-2", 3),
    "cubic": ("Cost 1e-2, with y³", 6),
    "robin": ("Cost 1e-2, Robin control", 6),
    "distributed": ("Cost 1e-2, distributed control", 6),
}


def timed(*command):
    began = time.perf_counter()
    output = subprocess.run(list(map(str, command)), env=ENVIRONMENT, capture_output=True, text=True)
    if output.returncode:
        sys.exit(f"{command} failed:\n{output.stderr}")
    return time.perf_counter() - began, output.stdout


@functools.cache
def measure(case, level, ranks=1, *extra):
    launcher = ["mpirun", "-n", ranks] if ranks > 1 else []
    script = [sys.executable, HERE / ("yardstick.py" if case == "yardstick" else "ours.py"), case]
    timed(*launcher, *script, 3, *extra)
    runs = [timed(*launcher, *script, level, *extra) for _ in range(options.repeat)]
    records = [json.loads(output) | {"process": seconds} for seconds, output in runs]
    return records[0] | {key: min(run[key] for run in records) for key in ("mesh", "solve", "process")}


def row(what, figure, limit="", detail=""):
    print(f"| {what} | {figure} | {limit} | {detail} |", flush=True)


def ratios():
    yardstick = measure("yardstick", options.level)
    row(
        "Yardstick",
        "",
        "",
        "mesh {mesh:.2f} s, solve {solve:.2f} s, process {process:.2f} s".format(**yardstick),
    )
    for case, (title, limit) in CASES.items():
        ours = measure(case, options.level)
        figure = " and ".join(f"{ours[key] / yardstick[key]:.2f}" for key in ("solve", "process"))
        detail = "solve {solve:.2f} s, process {process:.2f} s, {newton} Newton steps".format(**ours)
        row(f"{title}: solve and process over the yardstick's", figure, f"≤ {limit}", detail)


def peer():
    python, level = PEER / "bin/python", options.level - 1
    if not (PEER / "complete").exists():
        venv.create(PEER, with_pip=True)
        install = [python, "-m", "pip", "install"]
        timed(*install, "dolfinx-solver-real==0.11.0.post0", "scipy", "sympy", "h5py", "packaging")
        timed(*install, "--no-deps", "-r", HERE / "peer-requirements.txt")
        (PEER / "complete").touch()
    with tempfile.TemporaryDirectory() as folder:
        for size in (3, level):
            timed(sys.executable, HERE / "ours.py", "reference", size, folder)
        ours = measure("loose", level, 1, folder)
        for variant, title, limit in (
            ("plain", "dolfinx-adjoint", "≥ 20"),
            ("scaled", "The same, rescaled by hand", ""),
        ):
            timed(python, HERE / "peer.py", variant, 3, f"{folder}/3.npy")
            theirs = json.loads(timed(python, HERE / "peer.py", variant, level, f"{folder}/{level}.npy")[1])
            detail = "{solve:.1f} s, {iterations} iterations, control error {error:.0e}".format(**theirs)
            figure = f"{theirs['solve'] / ours['solve']:.1f}"
            row(
                f"{title}, level {level}: its solve over ours",
                figure,
                limit,
                f"{detail}; ours {ours['solve']:.2f} s, error {ours['error']:.0e}",
            )


def scaling():
    one, two = (measure("cost-1", options.level, *ranks) for ranks in ((), (2,)))
    detail = "mesh {mesh:.2f} s, solve {solve:.2f} s, process {process:.2f} s".format(**two)
    row("Speed-up of the process on two ranks", f"{one['process'] / two['process']:.2f}", "≥ 1.6", detail)
    small, large = (measure("cost-1", options.level + step) for step in (-1, 1))
    each = [(run["mesh"] + run["solve"]) / run["unknowns"] * 1e6 for run in (small, large)]
    title = f"Time per unknown, level {options.level + 1} over {options.level - 1}"
    row(title, f"{each[1] / each[0]:.2f}", "≤ 1.25", "{1:.2f} µs and {0:.2f} µs".format(*each))
    title = f"Peak memory per unknown, level {options.level + 1}"
    row(
        title,
        f"{large['bytes'] / large['unknowns'] / 1e3:.2f} kB",
        "≤ 1.2 kB",
        f"{large['unknowns']:,} unknowns",
    )


def startup():
    bare = [sys.executable, "-c", "from mpi4py import MPI; import dolfinx.fem.petsc"]
    example = [
        sys.executable,
        "-m",
        "ocp_dolfinx",
        "solve",
        "neumann-lshape",
        "--set",
        "mesh.level=5",
        "--set",
        "mesh.grading=0.5",
    ]
    seconds = [min(timed(*command)[0] for _ in range(options.repeat + 3)) for command in (example, bare)]
    row(
        "The level 5 example over a bare import",
        f"{seconds[0] / seconds[1]:.2f}",
        "≤ 3",
        "{:.2f} s and {:.2f} s".format(*seconds),
    )


def other():
    level, yardstick = options.level, measure("yardstick", options.level)["solve"]
    for case, size, title in (
        ("no-function", level, "A `Problem` on the hierarchy, without nested iteration"),
        ("own-mesh", level, "No hierarchy, default solver"),
        ("own-mesh-gamg", level, "No hierarchy, GAMG"),
        ("cube", level - 3, "Unit cube"),
        ("own-cube", level - 3, "Unit cube, no hierarchy"),
    ):
        run = measure(case, size)
        detail = "{unknowns:,} unknowns, solve {solve:.2f} s, {pde_solves} PDE solves".format(**run)
        figure = f"{run['solve'] / yardstick:.2f}" if size == level else ""
        row(title, figure, "", f"{detail}, {run['bytes'] / run['unknowns'] / 1e3:.1f} kB each")


def collectives():
    with tempfile.TemporaryDirectory() as folder:
        timed("mpicc", "-shared", "-fPIC", HERE / "reductions.c", "-o", f"{folder}/count.so")
        counted = [
            "mpirun",
            "-n",
            2,
            "env",
            f"LD_PRELOAD={folder}/count.so",
            sys.executable,
            HERE / "ours.py",
        ]
        levels = (options.level - 2, options.level)
        counts = [timed(*counted, "cost-1", level)[1].split("collectives")[1].split()[0] for level in levels]
    row("Reductions and broadcasts on two ranks, levels {} and {}".format(*levels), " and ".join(counts))


PARTS = {part.__name__: part for part in (ratios, peer, scaling, startup, other, collectives)}
parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--level", type=int, default=9)
parser.add_argument("--repeat", type=int, default=3)
parser.add_argument("--only", default=",".join(PARTS))
options = parser.parse_args()
print("| Measure | Figure | Goal | Details |\n|---|---|---|---|")
for name in options.only.split(","):
    PARTS[name]()
