"""Which files in an output folder a run has written, and so may replace."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path

from ocp_dolfinx._io.storage.stamps import Stamp, stamp_of_file
from ocp_dolfinx._runtime.exceptions import InputError

FORMAT = 1


class Ledger:
    """The stamps of the files below a folder, which the file `path` in it keeps. For rank 0 alone.

    A file is entered before it gets its name, beside its last version, so that no kill leaves one unknown.
    `inputs` are the files that the run has read. Those are never its own.
    """

    def __init__(self, path: Path, inputs: Iterable[Path] = ()) -> None:
        self.path, self._folder = path, path.parent
        self._inputs = {file.resolve() for file in inputs}
        self._stamps = {
            name: stamps for name, stamps in self._read().items() if (self._folder / name).is_file()
        }

    def covers(self, file: Path) -> bool:
        """Hidden files are marks of ours, and a model's own code may write elsewhere."""
        return file.is_relative_to(self._folder) and not file.name.startswith(".")

    def adopt(self, files: Iterable[Path]) -> None:
        """Count files as written, in their present state."""
        self._stamps |= {
            self._name(file): [stamp_of_file(file)] for file in files if not self._is_input(file)
        }

    def has_written(self, file: Path) -> bool:
        """Whether the file is just as a run has left it."""
        stamps = self._stamps.get(self._name(file), [])
        return bool(stamps) and file.is_file() and stamp_of_file(file) in stamps

    def names(self) -> list[Path]:
        """The files that a run has written, and that still exist in any state."""
        return sorted(filter(Path.is_file, (self._folder / name for name in self._stamps)))

    def require_free(self, files: Iterable[Path]) -> None:
        """Refuse to lose any of these files."""
        for file in files:
            if not (file.exists() or file.is_symlink()):
                continue
            if self._is_input(file):
                cause = "which it reads"
            elif self.has_written(file):
                continue
            elif self._name(file) in self._stamps:
                cause = "which has been changed or damaged since a run wrote it"
            else:
                cause = "which no run has written"
            raise InputError(
                f"--output: the run would replace {file}, {cause}. Move it, or choose another folder."
            )

    def enter(self, stamps: Mapping[Path, Stamp]) -> bytes:
        """Add the files that are about to get their names, and give the ledger's new content."""
        for file, stamp in stamps.items():
            present = [stamp_of_file(file)] if file.is_file() else []
            self._stamps[self._name(file)] = [*present, stamp]
        return json.dumps({"format": FORMAT, "files": self._stamps}).encode()

    def _name(self, file: Path) -> str:
        return file.relative_to(self._folder).as_posix()

    def _is_input(self, file: Path) -> bool:
        return file.resolve() in self._inputs

    def _read(self) -> dict[str, list[Stamp]]:
        try:
            stored = json.loads(self.path.read_bytes())
            if stored["format"] > FORMAT:
                raise InputError(
                    f"{self.path} has format {stored['format']}, which needs a newer ocp_dolfinx."
                )
            return {
                name: [Stamp(*stamp) for stamp in stamps]
                for name, stamps in stored["files"].items()
                if not Path(name).is_absolute() and ".." not in Path(name).parts
            }
        except (FileNotFoundError, NotADirectoryError):
            return {}
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(
                f"{self.path} is damaged. Delete it: it only lists what runs have written."
            ) from None
