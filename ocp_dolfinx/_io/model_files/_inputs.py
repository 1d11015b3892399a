"""The files that a model's own code reads, which a resumed run must find unchanged too."""

import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

from ocp_dolfinx._io.model_files._failures import is_beside
from ocp_dolfinx._runtime.inputs import Digests, as_input, recorded_inputs
from ocp_dolfinx._runtime.private_api import calling_frame

# What these open on a model's behalf are modules, caches and temporary files.
_MACHINERY = ("importlib", "ocp_dolfinx", "dolfinx", "ffcx")
_NO_DATA = ("/proc", "/sys", sys.prefix, sys.base_prefix)

_listener: ContextVar[tuple[Path, list[Path]] | None] = ContextVar("listener", default=None)


@contextmanager
def inputs_of(model: Path) -> Iterator[Digests]:
    """What the block reads through this package, opens in the model's code, or imports from its folder."""
    _install_hook()
    opened: list[Path] = []
    token = _listener.set((model, opened))
    with recorded_inputs() as digests:
        try:
            yield digests
        finally:
            _listener.reset(token)
        for file in filter(Path.is_file, [*opened, *_modules_beside(model)]):
            as_input(file)


@cache
def _install_hook() -> None:
    sys.addaudithook(_note_opening)  # Python announces each file that it opens (PEP 578).


def _note_opening(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" or (listener := _listener.get()) is None:
        return
    (model, opened), (name, _, flags) = listener, arguments
    if isinstance(name, int) or flags & (os.O_WRONLY | os.O_RDWR):
        return
    file = Path(os.path.abspath(os.fsdecode(name)))
    if not file.is_relative_to(model.parent) and any(map(file.is_relative_to, _NO_DATA)):
        return
    for frame, _ in traceback.walk_stack(calling_frame()):
        module, source = frame.f_globals.get("__name__", ""), frame.f_code.co_filename
        if source == str(model) or is_beside(model, module, source):
            return opened.append(file)
        if module.partition(".")[0] in _MACHINERY:
            return


def _modules_beside(model: Path) -> Iterator[Path]:
    """The files that have been imported from the model's folder."""
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")  # Lazy modules load on any other access.
        if isinstance(file, str) and file.startswith(str(model.parent)) and is_beside(model, name, file):
            yield Path(file)
