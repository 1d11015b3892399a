"""The other files that a model depends on, so that a resumed run can tell whether they have changed."""

import hashlib
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from ocp_dolfinx._io.model_files._failures import is_beside


def modules_beside(model: Path) -> Iterator[Path]:
    """The files that have been imported from the model's folder."""
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")  # Lazy modules load on any other access.
        if isinstance(file, str) and file.startswith(str(model.parent)) and is_beside(model, name, file):
            yield Path(file)


def new_digests(model: Path, files: Iterable[Path], known: Mapping[str, object]) -> dict[str, str | None]:
    """The digests of the files not yet `known`, by a name relative to the model's folder if inside it."""
    folder = model.parent
    names = {str(file.relative_to(folder) if file.is_relative_to(folder) else file) for file in files}
    return {name: _digest(folder / name) for name in sorted(names - set(known))}


def first_changed(model: Path, digests: Mapping[str, str | None]) -> str | None:
    return next((name for name, digest in digests.items() if _digest(model.parent / name) != digest), None)


def _digest(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None
