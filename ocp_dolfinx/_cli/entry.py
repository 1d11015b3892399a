"""From the process's arguments to its exit code."""

import ctypes
import gc
import os
import signal
import sys
import time
import traceback
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout, suppress
from io import StringIO
from typing import TextIO

from mpi4py import MPI

from ocp_dolfinx._cli.arguments import parse
from ocp_dolfinx._cli.console import Console
from ocp_dolfinx._cli.stopping import Stopped
from ocp_dolfinx._driver.record import FORMAT, to_json
from ocp_dolfinx._runtime.exceptions import InputError, OcpError
from ocp_dolfinx._runtime.lone_task import launch_mistake
from ocp_dolfinx._runtime.parallel import all_arrive

FAILED = 1  # The exit code if a solve or a write fails.
BAD_INPUT = 2  # For an `InputError`.
STOPPED = 3  # For a signal or the time limit.
_PATIENCE = 20.0  # seconds that a failing rank waits for the others to fail too
_OUTPUT_DELAY = 0.5  # Seconds between the last message and MPI_Abort.


def main() -> int:
    gc.freeze()  # Searching the imported libraries for garbage takes a quarter of a short run.
    signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # As Python had it, before PETSc made it a crash.
    # PETSc, MUMPS and gmsh print to file descriptor 1. Results get a copy; it becomes standard error.
    sys.stdout.flush()
    ctypes.CDLL(None).fflush(None)
    out = os.fdopen(os.dup(1), "w", encoding="utf-8", errors="backslashreplace")
    os.dup2(2, 1)
    code = execute(MPI.COMM_WORLD, sys.argv[1:], out, sys.stderr)
    with suppress(OSError):  # Console.result has reported it.
        out.close()
    _flush_or_discard(sys.stdout)
    _flush_or_discard(sys.stderr)
    return code


def _flush_or_discard(stream: TextIO) -> None:
    """If its own last flush fails, Python complains and replaces the exit code."""
    try:
        stream.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def execute(comm: MPI.Comm, arguments: Sequence[str], out: TextIO, log: TextIO) -> int:
    """Run one command line on all ranks of `comm`. Only rank 0 prints."""
    if comm.rank != 0:
        out = log = StringIO()
    try:
        with redirect_stdout(out), redirect_stderr(log):
            options = parse(arguments)
    except SystemExit as end:
        return int(end.code or 0)

    console = Console(out, log)
    meeting = comm.Dup()
    try:
        if hasattr(options, "problem") and (mistake := launch_mistake()):  # `info` helps to find the cause.
            raise InputError(mistake)
        with console:
            options.command(comm, options, console)
        return 0
    except OcpError as error:
        if not all_arrive(meeting, _PATIENCE):  # The others wait for this rank in a collective call.
            _abort(comm, f"error: {error}\n")
        code = (
            BAD_INPUT if isinstance(error, InputError) else STOPPED if isinstance(error, Stopped) else FAILED
        )
        word = "stopped" if code == STOPPED else "error"
        console.say(f"{word}: {error}")
        if getattr(options, "json", False):
            with suppress(OcpError):
                console.result(
                    to_json({"format": FORMAT, "converged": False, **console.reached, word: str(error)})
                )
        return code
    except Exception as error:
        report = "".join(traceback.format_exception(error))
        if isinstance(error, MemoryError):
            report = "error: Out of memory. Lower mesh.level, or run on more nodes.\n"
        if not all_arrive(meeting, patience=1.0):
            _abort(comm, report)
        console.say(report.rstrip())
        return FAILED
    finally:
        meeting.Free()


def _abort(comm: MPI.Comm, report: str) -> None:
    print(f"On rank {comm.rank} of {comm.size}:\n{report}", end="", file=sys.stderr, flush=True)
    time.sleep(_OUTPUT_DELAY)  # The launcher drops output that it has not yet passed on.
    comm.Abort(FAILED)
