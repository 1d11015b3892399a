"""What all readers of files share: optional libraries, warnings, and one message for a broken file."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType

from ocp_dolfinx._runtime.exceptions import InputError


def optional_library(name: str, purpose: str = "This format") -> ModuleType:
    """Import a library that only some formats need, or say how to install it."""
    package = name.partition(".")[0]
    try:
        return import_module(name)
    except ImportError as error:
        raise InputError(f"{purpose} needs {package}. Install it with 'pip install {package}'.") from error
    except Exception as error:  # Two extension modules can clash over the types that they share.
        raise InputError(
            f"{purpose} needs {package}, which is installed but fails to load: {error}"
        ) from error


@contextmanager
def damage_reported(kind: str) -> Iterator[None]:
    """Turn whatever exception a reader raises on a broken file into an `InputError`."""
    try:
        yield
    except (InputError, MemoryError, PermissionError):
        raise
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split()).rstrip(":.")[:200]
        raise InputError(f"This is no {kind} mesh, or a truncated or damaged one ({cause}).") from error


def warn_of(path: Path, what: str, names: Iterable[str]) -> None:
    """Name what a file holds in vain, or under another name than it says, if there is any."""
    if listed := ", ".join(dict.fromkeys(names)):
        logging.getLogger("ocp_dolfinx.mesh").warning("Mesh file %s: %s: %s.", path.name, what, listed)
