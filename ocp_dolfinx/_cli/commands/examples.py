"""`ocp-dolfinx examples`: list the packaged problem files, or print one."""

from argparse import Namespace

from mpi4py import MPI

from ocp_dolfinx._cli.console import Console
from ocp_dolfinx._io.problem_files import example_description, example_names, example_text


def run(comm: MPI.Comm, options: Namespace, console: Console) -> None:
    if options.example is not None:
        console.result(example_text(options.example))
        return
    names = example_names()
    width = max(map(len, names))
    console.result("".join(f"{name:{width}}  {example_description(name)}\n" for name in names))
