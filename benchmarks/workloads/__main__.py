"""A whole control solve against one state solve, on workloads as users bring them.

    python benchmarks/workloads [NAME ...] [--repeats 2] [--small] [--scaling]

A ratio is our solve over the yardstick: one solve of the linear state equation on the same space in
plain DOLFINx, by CG and GAMG to 1e-8. With time it is one simulation of the linear heat equation by implicit
Euler steps, with one factorization. Neither includes meshing or compilation. Our time is the result's own,
which for a plain `solve(build(domain))` leaves out `build`.

Every solve has a process of its own, on one rank, and the yardstick follows it there. So the two take
turns, and a drifting machine slows both alike. Each time is the best of `--repeats`. Run nothing else
meanwhile.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).resolve().parent
sys.path.insert(1, str(HERE.parents[1]))

from benchmarks.shared.processes import ENVIRONMENT  # noqa: E402


class Sizes(NamedTuple):
    """Levels of refinement; on the users' own meshes, cells along an edge."""

    tiny: int  # Compiles the forms.
    small: int
    standard: int
    scaled: tuple[int, int] | None = None  # The second has about ten times the unknowns of the first.


SIZES = {
    "quadratic": Sizes(3, 5, 8),
    "bisection": Sizes(3, 5, 8, scaled=(8, 10)),
    "elastic": Sizes(2, 3, 5),
    "quadratic-3d": Sizes(2, 3, 4, scaled=(4, 5)),
    "own-3d": Sizes(5, 12, 50, scaled=(50, 122)),
    "own-2d": Sizes(8, 64, 512),
    "semilinear": Sizes(3, 5, 8),
    "state-bounds": Sizes(3, 5, 7),
    "nearly-reached": Sizes(3, 5, 8),
    "state-bounds-3d": Sizes(2, 4, 6, scaled=(5, 6)),
    "nearly-reached-3d": Sizes(2, 4, 6, scaled=(5, 6)),
    "heat-radiation": Sizes(3, 4, 7, scaled=(6, 7)),
    "heat-nearly-reached": Sizes(3, 4, 7, scaled=(6, 7)),
    "heat-state-bounds": Sizes(3, 4, 7, scaled=(6, 7)),
}
SCALABLE = [name for name, sizes in SIZES.items() if sizes.scaled]


class RunFailed(Exception):
    pass


def run(name, size, *flags):
    command = [sys.executable, str(HERE / "measure.py"), name, str(size), *flags]
    process = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True)
    if process.returncode:
        raise RunFailed(f"{' '.join(command)} ended with status {process.returncode}:\n{process.stderr}")
    return json.loads(process.stdout.splitlines()[-1])


def best_in_turns(name, repeats, *variants):
    """For each variant, a size and flags, a record with the least of each figure."""
    run(name, SIZES[name].tiny, "--yardstick")
    rounds = [[run(name, *variant) for variant in variants] for _ in range(repeats)]
    return [
        {key: min(record[key] for record in records) for key in records[0]}
        for records in zip(*rounds, strict=True)
    ]


def print_row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def print_header(*titles):
    print_row(*titles)
    print("|---" * len(titles) + "|")


def print_ratios(name, options):
    size = SIZES[name].small if options.small else SIZES[name].standard
    both = best_in_turns(name, options.repeats, (size, "--yardstick"), (size, "--yardstick", "--plain"))
    print_row(
        f"`{name}`",
        f"{both[0]['unknowns']:,}",
        *(f"{record['seconds'] / record['yardstick']:.2f}" for record in both),
        " and ".join(f"{record['seconds']:.2f}" for record in both),
        " and ".join(str(record["pde_solves"]) for record in both),
    )


def print_scaling(name, options):
    sizes = SIZES[name]
    smaller, larger = (sizes.tiny, sizes.small) if options.small else sizes.scaled
    both = best_in_turns(name, options.repeats, (smaller, "--yardstick"), (larger, "--yardstick"))

    def growth(figures, style):
        before, after = figures
        return f"{before:{style}} → {after:{style}} (× {after / before:.2f})"

    print_row(
        f"`{name}`",
        growth([record["unknowns"] for record in both], ","),
        " → ".join(f"{record['seconds'] / record['yardstick']:.1f}" for record in both),
        growth([record["seconds"] / record["unknowns"] * 1e6 for record in both], ".1f"),
        growth([record["peak_bytes"] / record["unknowns"] / 1e3 for record in both], ".2f"),
        growth(
            [(record["peak_bytes"] - record["import_bytes"]) / record["unknowns"] / 1e3 for record in both],
            ".2f",
        ),
        f"{both[0]['import_bytes'] / 1e6:.0f}",
        " → ".join(str(record["pde_solves"]) for record in both),
    )


def parse_options():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(SIZES)}; by default all")
    parser.add_argument("--repeats", type=int, default=2, help="take the best of so many runs")
    parser.add_argument("--small", action="store_true", help="a smoke run on small meshes")
    parser.add_argument(
        "--scaling",
        action="store_true",
        help=f"for {', '.join(SCALABLE)}: the time of solve(build, domain) and the peak memory of its "
        "process per unknown and step, at two sizes that differ about tenfold",
    )
    options = parser.parse_args()
    available = SCALABLE if options.scaling else list(SIZES)
    if unknown := [name for name in options.names if name not in available]:
        parser.error(f"cannot measure {', '.join(unknown)}: choose from {', '.join(available)}")
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    options.names = options.names or available
    return options


def main():
    options = parse_options()
    if options.scaling:
        memory = "Peak kB per unknown", "The same without the imports", "Imports, MB"
        print_header("Workload", "Unknowns", "Ratio", "µs per unknown", *memory, "PDE solves")
    else:
        ratios = "Ratio, `solve(build, domain)`", "Ratio, `solve(build(domain))`"
        print_header("Workload", "Unknowns", *ratios, "Seconds of each", "PDE solves of each")
    print_workload = print_scaling if options.scaling else print_ratios
    failures = []
    for name in options.names:
        try:
            print_workload(name, options)
        except RunFailed as failure:
            print_row(f"`{name}`", "failed")
            failures.append(str(failure))
    if failures:
        sys.exit("\n".join(failures))


if __name__ == "__main__":
    main()
