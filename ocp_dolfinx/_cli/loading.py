"""From PROBLEM and its settings on the command line to a problem file or a model file."""

import shlex
from collections.abc import Sequence
from contextlib import suppress

from mpi4py import MPI

from ocp_dolfinx._io.model_files import ModelFile, is_model, load_model
from ocp_dolfinx._io.problem_files import JointFile, ProblemFile, load, number_value, parse_value
from ocp_dolfinx._runtime.exceptions import InputError

# The command line uses only what all three offer, and never asks which it has.
type LoadedFile = ProblemFile | JointFile | ModelFile

_OPENING, _CLOSING = "([{", ")]}"


def load_file(comm: MPI.Comm, source: str, overrides: Sequence[str]) -> LoadedFile:
    """Read it and apply the overrides KEY=VALUE. Collective."""
    loader = load_model if is_model(source) else load
    try:
        return loader(comm, source, overrides)
    except InputError as error:
        if "ocp-dolfinx sweep" in str(error):
            raise
        for k, override in enumerate(overrides):
            key, _, typed = (side.strip() for side in override.partition("="))
            values = listed(typed)
            if len(values) > 1 and all(map(is_number, values)) and key.rpartition(".")[2] in str(error):
                try:  # Does the key take one number?
                    loader(comm, source, [*overrides[:k], f"{key}={values[-1]}", *overrides[k + 1 :]])
                except InputError:
                    continue
                words = ["ocp-dolfinx", "sweep", source, "--vary", f"{key}={','.join(values)}"]
                advice = f"To solve for each of several values, use: {shlex.join(words)}"
                raise InputError(f"{str(error).rstrip('.')}. {advice}") from error
        raise


def listed(text: str) -> list[str]:
    """The items of A,B,C or [A,B,C]. Commas within brackets or quotes do not separate."""
    items, depth, quote = [""], 0, ""
    for sign in text:
        if quote:
            quote = "" if sign == quote else quote
        elif sign in "\"'":
            quote = sign
        else:
            depth += (sign in _OPENING) - (sign in _CLOSING)
        if sign == "," and depth == 0 and not quote:
            items.append("")
        else:
            items[-1] += sign
    items = [item.strip() for item in items]
    is_wrapped = len(items) == 1 and items[0].startswith("[") and items[0].endswith("]")
    return listed(items[0][1:-1]) if is_wrapped and not items[0].startswith("[[") else items


def is_number(typed: str) -> bool:
    """Whether this is a number, or an expression without names such as pi/2."""
    with suppress(InputError):
        number_value(parse_value(typed))
        return True
    return False
