"""Running gmsh in a process of its own, and reporting its progress.

Inside this process gmsh could not be interrupted, would reset the signal handlers, and would share
its options with a session of the user's.
"""

import json
import logging
import os
import re
import signal
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.interruption import stop_if_asked

_log = logging.getLogger("ocp_dolfinx.mesh")
_PROGRAM = Path(__file__).with_name("gmsh_program.py")
# A gmsh that is built with MPI would take itself for a rank of this job.
_LAUNCHER_VARIABLES = ("PMI_", "PMIX_", "OMPI_", "HYDRA_", "SLURM_")
# In seconds. The pause between reports of progress doubles from the first to the longest.
_POLL, _FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 1.0, 30.0


def run_gmsh(job: dict[str, Any]) -> tuple[bytes, list[Path]]:
    """The .msh file for a job of `gmsh_program`, and the files that its script has merged or included."""
    found = find_spec("gmsh")  # The user may have put it on the path of this process only.
    job = job | {"gmsh_folder": os.path.dirname(found.origin) if found and found.origin else None}
    environment = {key: value for key, value in os.environ.items() if not key.startswith(_LAUNCHER_VARIABLES)}
    with TemporaryDirectory(prefix="ocp_dolfinx-gmsh-") as name:
        folder = Path(name)
        (folder / "job.json").write_text(json.dumps(job))
        command = [sys.executable, "-P", str(_PROGRAM), name]
        with (
            (folder / "log").open("wb") as log,
            subprocess.Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log, env=environment) as gmsh,
        ):
            try:
                _wait(gmsh, folder / "log")
            finally:
                gmsh.kill()
                gmsh.wait()
        meshed, listing = _outcome(gmsh.returncode, folder), folder / "opened.json"
        return meshed, list(map(Path, json.loads(listing.read_text()))) if listing.exists() else []


def _wait(gmsh: subprocess.Popen, log: Path) -> None:
    """Wait for gmsh to end, report its progress, and raise if the job is asked to stop."""
    started, due = time.monotonic(), _FIRST_PAUSE
    while True:
        try:
            if gmsh.wait(_POLL) == 0:
                return
        except subprocess.TimeoutExpired:
            pass
        stop_if_asked()  # Also after gmsh has died: a signal to the whole job reaches it too.
        if gmsh.returncode is not None:
            return
        if (elapsed := time.monotonic() - started) >= due:
            _log.info("gmsh, after %.0f s: %s", elapsed, _last_message(log) or "starting")
            due = elapsed + min(elapsed, _LONGEST_PAUSE)


def _last_message(log: Path) -> str:
    with log.open("rb") as file:
        file.seek(max(log.stat().st_size - 2000, 0))
        lines = file.read().decode(errors="replace").strip().splitlines()
    return re.sub(r"^Info\s*: ", "", lines[-1]).strip() if lines else ""


def _outcome(exit_code: int, folder: Path) -> bytes:
    """The mesh that gmsh has written, or an `InputError` that says why there is none."""
    if (folder / "error.txt").exists():
        raise InputError((folder / "error.txt").read_text(encoding="utf-8"))
    if exit_code == 0 and (folder / "mesh.msh").exists():
        return (folder / "mesh.msh").read_bytes()
    cause = signal.strsignal(-exit_code) if exit_code < 0 else f"exit code {exit_code}"
    advice = " It may have run out of memory: is the mesh size too small?" * (exit_code == -signal.SIGKILL)
    raise InputError(
        f"gmsh ended without a mesh ({cause}). Its last message: '{_last_message(folder / 'log')}'.{advice}"
    )
