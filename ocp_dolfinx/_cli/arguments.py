"""The commands and their options."""

import argparse
import math
import re
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

from ocp_dolfinx._driver.record import versions
from ocp_dolfinx._studies.refinement import CHOICES

_EXIT_CODES = """exit codes:
  0  converged
  1  not converged, or a solver or write failure
  2  bad input
  3  stopped by a signal or the time limit; continue with --resume

Put `mpirun -n RANKS` in front of a command to run it in parallel."""
_DESCRIPTION = """Optimal control and inverse problems for PDEs. To begin:

  ocp-dolfinx examples neumann-lshape > problem.toml
  ocp-dolfinx solve problem.toml --output run --plot"""


class _Parser(argparse.ArgumentParser):
    """Reports an error in two lines, without the usage text."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}\nSee `{self.prog} --help`.\n")


class _Once(argparse.Action):
    """Stores an option's value, and refuses a second one."""

    def __call__(self, parser: Any, options: argparse.Namespace, value: Any, flag: str | None = None) -> None:
        if getattr(options, self.dest) is not None:
            parser.error(f"{flag} is given twice: a sweep varies one setting")
        setattr(options, self.dest, value)


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    """The options, with the function to run as `command`. Like argparse, it may raise SystemExit."""
    style: dict[str, Any] = {"allow_abbrev": False, "formatter_class": argparse.RawDescriptionHelpFormatter}
    parser = _Parser("ocp-dolfinx", description=_DESCRIPTION, epilog=_EXIT_CODES, **style)
    parser.add_argument("--version", action="version", version=versions()["ocp_dolfinx"])
    commands = parser.add_subparsers(dest="name", metavar="COMMAND")

    def add(name: str, summary: str, solves: bool = False) -> argparse.ArgumentParser:
        epilog = _EXIT_CODES if solves else None
        command = commands.add_parser(name, help=summary, description=summary, epilog=epilog, **style)
        if solves:
            _add_run_options(command, has_table=name != "solve")
        return command

    solve = add("solve", "solve a problem", solves=True).add_argument
    solve("--uncertainty", action="store_true", help="give the controls error bars")
    study = add("study", "solve on several mesh levels; tabulate errors and rates", solves=True).add_argument
    study("--levels", type=_levels, required=True, metavar="FIRST:LAST", help="such as 1:7, or a list: 2,4,6")
    study(
        "--reference-level",
        type=_count,
        metavar="N",
        help="measure errors against the solution on this finer level (default: against the exact one)",
    )
    study("--refine", choices=CHOICES, help="what each level refines (default: space, and time if any)")
    adapt = add("adapt", "refine the mesh where an error estimate calls for it", solves=True).add_argument
    positive = _number(float, math.ulp(0), "a positive number")
    adapt("--tolerance", type=positive, metavar="E", help="end when the estimated error is below this")
    adapt(
        "--max-dofs",
        type=_count,
        metavar="N",
        help="end before a mesh with more state unknowns (default: 100000, or 2000000 with --tolerance)",
    )
    adapt("--max-cycles", type=_count, metavar="N", help="end after this many solves (default: 100)")
    adapt(
        "--fraction",
        type=positive,
        metavar="F",
        help="refine the worst cells, which together hold this share of the error indicators (default: 0.5)",
    )
    sweep = add(
        "sweep", "solve for several values of a setting, or find the weight that fits the noise", solves=True
    ).add_argument
    sweep(
        "--vary", action=_Once, required=True, metavar="KEY=A,B,C", help="such as control.cost=1e-2,1e-4,1e-6"
    )
    sweep(
        "--noise",
        type=positive,
        metavar="SIGMA",
        help="the standard deviation of a measured value: find the cost or smoothing whose misfit matches it",
    )
    _add_mesh_options(add("mesh", "list the size, the extent and the parts of a mesh, and draw them"))
    examples = add("examples", "list the packaged problems, or print one to start from")
    examples.add_argument("example", nargs="?", metavar="NAME", help="print this one as a problem file")
    info = add("info", "show versions, the MPI library, the scalar type and the available solvers")
    info.add_argument("--json", action="store_true", help="print one JSON document")

    options = parser.parse_args(arguments)
    if options.name is None:
        parser.error(f"name a command: {', '.join(commands.choices)}")
    if getattr(options, "output", True) is None:
        for flag in ("resume", "overwrite", "plot"):
            if getattr(options, flag, False):
                commands.choices[options.name].error(f"--{flag} needs a folder: add --output DIR")
    options.command = import_module(f"ocp_dolfinx._cli.commands.{options.name}").run
    return options


def _add_run_options(command: argparse.ArgumentParser, has_table: bool) -> None:
    add = command.add_argument
    add(
        "problem",
        metavar="PROBLEM",
        help="a problem file (TOML), a model (*.py, which is run), or a name from `ocp-dolfinx examples`",
    )
    _add_set_option(command)
    add("--output", type=_folder, metavar="DIR", help="write results and checkpoints here (default: nowhere)")
    add("--plot", action="store_true", help="draw PNG pictures into DIR")
    add("--verbose", action="store_true", help="also print which methods the solver chooses, and why")
    printed = command.add_mutually_exclusive_group().add_argument
    printed("--json", action="store_true", help="print one JSON document, and nothing else")
    if has_table:
        printed("--table", choices=("text", "csv", "latex"), default="text", help="the printed table's form")
    earlier = command.add_mutually_exclusive_group().add_argument
    earlier("--resume", action="store_true", help="continue the run in DIR, or start it if there is none")
    earlier("--overwrite", action="store_true", help="replace the earlier run in DIR")
    add(
        "--time-limit",
        type=_duration,
        metavar="SECONDS",
        help="stop at the first chance after this time (also H:MM:SS), leaving a checkpoint in DIR",
    )


def _add_mesh_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("problem", metavar="FILE_OR_PROBLEM", help="a mesh file, or whatever `solve` takes")
    _add_set_option(command)
    add("--output", type=_folder, metavar="DIR", help="write parts.json to this folder")
    add("--plot", action="store_true", help="draw the parts with their names, as parts.png in that folder")
    add("--json", action="store_true", help="print one JSON document, and nothing else")


def _add_set_option(command: argparse.ArgumentParser) -> None:
    explanation = "change a setting, such as mesh.level=6; may be repeated"
    command.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help=explanation)


def _folder(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("the folder's name is empty")
    return Path(text).expanduser()


def _levels(text: str) -> list[int]:
    if span := re.fullmatch(r"(\d{1,3}):(\d{1,3})", text):
        levels = list(range(int(span[1]), int(span[2]) + 1))
    else:
        levels = sorted(set(map(int, text.split(",")))) if re.fullmatch(r"\d{1,3}(, ?\d{1,3})*", text) else []
    if not levels:
        raise argparse.ArgumentTypeError(f"expected rising levels such as 1:7 or 2,4,6, not {text!r}")
    return levels


def _count(text: str) -> int:
    return _number(int, 1, "a whole number, 1 or more")(text)


def _duration(text: str) -> float:
    if clock := re.fullmatch(r"(\d+):([0-5]\d):([0-5]\d)", text):
        return 3600.0 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3])
    return _number(float, 0, "seconds (0 or more), or H:MM:SS")(text)


def _number(kind: type, least: float, wanted: str) -> Callable[[str], Any]:
    """A converter for argparse, to a number of a `kind` that is at least `least`."""

    def convert(text: str) -> Any:
        try:
            if (value := float(text)) >= least and kind(value) == value:
                return kind(value)
        except (ValueError, OverflowError):
            pass
        raise argparse.ArgumentTypeError(f"expected {wanted}, not {text!r}")

    return convert
