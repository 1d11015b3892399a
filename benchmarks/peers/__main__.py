"""Six problems against cashocs and hIPPYlib, at equal accuracy of the objective, and a Bayesian inversion.

    python benchmarks/peers [NAME ...]

It installs them with legacy FEniCS from conda-forge, which needs micromamba, mamba or conda. Each solve
has a process of its own, on one rank. Its processor time has the set-up, but neither meshing nor compilation.
"""

import argparse
import json
import shutil
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path.insert(1, str(HERE.parents[1]))

from benchmarks.shared.processes import add_peer_option, timed  # noqa: E402

ACCURACY, LIMIT = 1e-6, 200
PACKAGES = ["fenics=2019", "python=3.11", "pip", "meshio", "matplotlib-base", "scipy", "gmsh"]
PEERS = ["cashocs==2.11.0", "hippylib==3.2.0"]
# hIPPYlib has no bounds, and its algorithm is the number of Gauss-Newton steps before Newton's.
CASHOCS = [("cashocs", "lbfgs"), ("cashocs", "newton")]
CONTENDERS = {
    "box": CASHOCS,
    "small": CASHOCS,
    "cubic": [("hIPPYlib", 0), ("hIPPYlib", 5), CASHOCS[0]],
    "stokes": [("hIPPYlib", 0), CASHOCS[0]],
    "heat": CASHOCS,
    "coef": [("hIPPYlib", 5), ("hIPPYlib", 100)],
}


def legacy_python(folder):
    """The command for Python in the peers' environment. FEniCS's compiler needs that activated."""
    conda = next(filter(None, map(shutil.which, ("micromamba", "mamba", "conda"))), None)
    if conda is None:
        sys.exit("The peers need micromamba, mamba or conda on the PATH.")
    python = [conda, "run", "--prefix", folder, "env", f"PYTHONPATH={HERE}", folder / "bin/python"]
    if not (folder / "conda-meta").exists():
        timed(
            conda,
            "create",
            "--yes",
            "--prefix",
            folder,
            "--override-channels",
            "--channel=conda-forge",
            *PACKAGES,
        )
    timed(*python, "-m", "pip", "install", *PEERS)
    return python


def answer(*command):
    return json.loads(timed(*command)[1].strip().splitlines()[-1])


def row(name, python):
    ours, best, winner = answer(sys.executable, HERE / "ours.py", name, ACCURACY), LIMIT, "none in time"
    for peer, algorithm in CONTENDERS[name]:
        found = answer(*python, HERE / "legacy", name, peer, algorithm, ours["minimum"], ACCURACY, best)
        if found["is_reached"] and found["seconds"] < best:
            best, winner = found["seconds"], f"{peer} ({algorithm})"
    seconds = [ours[mesh]["seconds"] for mesh in ("plain", "hierarchy")]
    return [f"`{name}`", f"{winner}, {best:.1f} s", *(f"{best / own:.1f} ({own:.2f} s)" for own in seconds)]


def bayesian_rows(python):
    ours = answer(sys.executable, HERE / "our_posterior.py", ACCURACY)
    peer = answer(*python, HERE / "legacy/posterior.py", ours["minimum"], ACCURACY)
    squares = len(ours["variance"]) - 1
    found = [ours["variance"][round(squares * x1)][round(squares * x2)] for x1, x2 in peer["x"]]
    ours["error"] = max(abs(own / exact - 1) for own, exact in zip(found, peer["exact"], strict=True))
    yield (
        "\n| Bayesian inversion | Seconds | Largest error of the variance | Time over ours "
        "|\n|---|---|---|---|"
    )
    for name, side in (("Ours", ours), (f"hIPPYlib, rank {peer['rank']}", peer)):
        parts = ", ".join(f"{part} {seconds:.1f}" for part, seconds in side["seconds"].items())
        ratio = sum(side["seconds"].values()) / sum(ours["seconds"].values())
        yield f"| {name} | {parts} | {side['error']:.2%} | {ratio:.1f} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"of {', '.join(CONTENDERS)} and bayes; by default all"
    )
    add_peer_option(parser, "legacy-fenics")
    options = parser.parse_args()
    if unknown := set(options.names) - {*CONTENDERS, "bayes"}:
        parser.error(f"unknown problems: {', '.join(sorted(unknown))}")
    command = legacy_python(options.peer_environment.resolve())
    print("| Problem | The faster peer | Its time over ours, on a plain mesh | With a hierarchy |")
    print("|---|---|---|---|")
    for case in (name for name in CONTENDERS if name in (options.names or CONTENDERS)):
        print("|", " | ".join(row(case, command)), "|", flush=True)
    if "bayes" in (options.names or ["bayes"]):
        print(*bayesian_rows(command), sep="\n")
