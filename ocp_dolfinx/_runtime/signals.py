"""Holding back the signals that ask the command line to stop, from before its imports on.

A blocked signal stays pending, whatever handlers MPI, PETSc and gmsh install in the meantime.
"""

import signal
import sys
from pathlib import Path

STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)


def is_command_line() -> bool:
    """Whether the package is being imported to run `ocp-dolfinx`, and not by a user's program.

    Python imports the whole package before it runs any entry point, so that cannot tell us.
    """
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":  # Python is still looking for the module, whose name precedes the arguments.
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") == "ocp_dolfinx"
    return Path(program).name == "ocp-dolfinx"


def hold_stop_signals() -> None:
    """Block the stop signals. Call it before any thread starts, since threads inherit the mask."""
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM, signal.SIGUSR1})
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)  # Nothing is lost yet: end without a traceback.
