"""The command line: arguments, progress, stopping and resuming, exit codes. No mathematics."""

from ocp_dolfinx._cli.entry import main

__all__ = ["main"]
