"""Errors in a user's code, which may strike any of the ranks, as one message with the file's line."""

import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from ocp_dolfinx._runtime.exceptions import InputError, OcpError
from ocp_dolfinx._runtime.parallel import all_arrive

_PATIENCE = 5.0  # seconds that a failed rank waits for the others to leave the block
_BAD_INPUT = 2  # the command line's exit code
_OUTPUT_DELAY = 0.5  # Seconds between the last message and MPI_Abort.


@dataclass(frozen=True)
class Watch:
    """Turns errors in a model file into ours. The file is at `path`, and messages call it `source`."""

    comm: MPI.Comm
    source: str
    path: Path
    code: bytes

    @contextmanager
    def __call__(self, only_its_code: bool = False) -> Iterator[None]:
        """Raise on all ranks what the block raises on any, as an OcpError that names the line.

        The block may communicate. If the other ranks are stuck in it, the job is aborted with the message.
        With `only_its_code`, errors that have not passed through the model's code stay as they are.
        """
        # The others may be waiting in any call on `comm`, so the ranks meet on a communicator of their own.
        meeting, failure, explained = self.comm.Dup(), None, None
        try:
            yield
        except KeyboardInterrupt:
            raise
        except BaseException as error:  # Some errors of UFL, and sys.exit, are no Exceptions.
            failure = error
            if self._frames(error) or not only_its_code:
                explained = self._explained(error)
        if not all_arrive(meeting, None if failure is None else _PATIENCE):
            assert failure
            if explained is None:
                raise failure
            self._abort(explained)
        found = [(rank, error) for rank, error in enumerate(meeting.allgather(explained)) if error]
        meeting.Free()
        if found:
            rank, shared = found[0]
            if len(found) < self.comm.size and not only_its_code:
                shared.args = (f"{shared}\n(on rank {rank} of {self.comm.size})",)
            raise shared from None
        if failure is not None:
            raise failure

    def _frames(self, error: BaseException) -> list[traceback.FrameSummary]:
        """The calls in the model and in the modules beside it, outermost first."""
        frames = [
            traceback.FrameSummary(frame.f_code.co_filename, line, frame.f_code.co_name)
            for frame, line in traceback.walk_tb(error.__traceback__)
            if frame.f_code.co_filename == str(self.path)
            or is_beside(self.path, frame.f_globals.get("__name__", ""), frame.f_code.co_filename)
        ]
        if isinstance(error, SyntaxError) and error.filename and error.lineno:
            frames.append(traceback.FrameSummary(error.filename, error.lineno, "<module>"))
        return frames

    def _explained(self, error: BaseException) -> OcpError:
        if isinstance(error, OcpError):
            kind, cause = type(error), str(error)
        elif isinstance(error, SystemExit):
            kind, cause = InputError, f"the model ends the program, with sys.exit({error.code!r})"
        else:
            message = error.msg if isinstance(error, SyntaxError) else str(error)
            kind, cause = InputError, f"{type(error).__name__}: {message}".removesuffix(": ")
        if not (frames := self._frames(error)):
            return kind(f"{self.source}: {cause.removeprefix(f'{self.source}: ')}")
        *callers, last = frames
        lines = [f"{self._place(last)}: {cause}", f"    {self._text(last)}"]
        return kind("\n".join(lines + [f"  called from {self._place(frame)}" for frame in callers[:-6:-1]]))

    def _place(self, frame: traceback.FrameSummary) -> str:
        name = self.source if frame.filename == str(self.path) else frame.filename
        return f"{name}, line {frame.lineno}" + ("" if frame.name == "<module>" else f", in {frame.name}")

    def _text(self, frame: traceback.FrameSummary) -> str:
        if frame.filename != str(self.path):
            return frame.line or ""
        # From what was run: only rank 0 must see the file, and it may have been edited since.
        line = frame.lineno or 0
        return b"".join(self.code.splitlines()[line - 1 : line]).decode(errors="replace").strip()

    def _abort(self, error: OcpError) -> None:
        print(f"error: {error}\n(on rank {self.comm.rank} of {self.comm.size})", file=sys.stderr, flush=True)
        time.sleep(_OUTPUT_DELAY)  # The launcher drops output that it has not yet passed on.
        self.comm.Abort(_BAD_INPUT)


def is_beside(model: Path, module: str, file: str) -> bool:
    """Whether a module was imported from the model's folder, and not from an installation below that."""
    package = module.partition(".")[0]
    if package == "ocp_dolfinx" or not Path(file).is_relative_to(model.parent):
        return False
    return Path(file).relative_to(model.parent).parts[0].partition(".")[0] == package
