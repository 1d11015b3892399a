"""Running a model file, and finding in it what the command line needs."""

import inspect
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from ocp_dolfinx._io.problem_files import decode
from ocp_dolfinx._runtime.exceptions import InputError

_MODULE = "__model__"
_USAGE = {
    "domain": "def domain(comm, level=3), which returns a Domain or a DOLFINx mesh",
    "build": "def build(domain), which returns an ocp.Problem",
    "exact": "def exact(domain), which returns a dict with the keys state, adjoint or control",
}


@dataclass(frozen=True)
class Program:
    """What a model file defines.

    `functions` are `domain`, `build` and perhaps `exact`; `solver` is the file's dict of that name.
    """

    functions: dict[str, Callable[..., Any]]
    solver: dict[str, Any]


def read_code(path: Path) -> bytes:
    try:
        code = path.read_bytes()
    except FileNotFoundError:
        raise InputError("no such file") from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    # Python does not read the UTF-16 that Windows PowerShell writes.
    return decode(code).encode() if b"\0" in code else code


def run_program(path: Path, code: bytes) -> Program:
    """Run the code as a module that can import its neighbours, but is not `__main__`."""
    if str(path.parent) not in sys.path:
        sys.path.insert(0, str(path.parent))
    module = sys.modules[_MODULE] = ModuleType(_MODULE)  # dataclasses and pickle look it up there.
    module.__file__ = str(path)
    exec(compile(code, str(path), "exec", dont_inherit=True), names := vars(module))

    functions = {name: names.get(name) for name in _USAGE if name != "exact" or name in names}
    for name, function in functions.items():
        if not callable(function) or not _takes_an_argument(function):
            found = f"its `{name}` is no function of one argument" if name in names else f"it has no `{name}`"
            raise InputError(f"{found}. A model needs {_USAGE[name]}.")
    solver = names.get("solver", {})
    if not isinstance(solver, dict) or not all(isinstance(key, str) for key in solver):
        raise InputError('its `solver` must be a dict of settings, such as {"tolerance": 1e-10}.')
    return Program({name: names[name] for name in functions}, solver)


def _takes_an_argument(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind_partial(None)
    except (TypeError, ValueError):
        return False
    return True
