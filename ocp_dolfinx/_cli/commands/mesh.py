"""`ocp-dolfinx mesh`: the size and the named parts of a mesh."""

import json
import os
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ocp_dolfinx import mesh, plot
from ocp_dolfinx._cli import wording
from ocp_dolfinx._cli.console import Console
from ocp_dolfinx._cli.library_log import log_shown
from ocp_dolfinx._cli.loading import load_file
from ocp_dolfinx._cli.stopping import Stopped, StopRequests
from ocp_dolfinx._driver.record import FORMAT, to_json
from ocp_dolfinx._io.messages import unknown
from ocp_dolfinx._io.problem_files import key_value, parse_value
from ocp_dolfinx._io.storage.atomic import guarded_by, require_free, staged
from ocp_dolfinx._io.storage.ledger import Ledger
from ocp_dolfinx._runtime.interruption import interruptible
from ocp_dolfinx._runtime.parallel import shared_failure
from ocp_dolfinx._runtime.reporting import about
from ocp_dolfinx.mesh._formats.suffixes import SUFFIXES, suffix_of
from ocp_dolfinx.mesh._survey import Part, parts_of, size_of
from ocp_dolfinx.plot._figure import require_matplotlib

_KEYS_OF_A_FILE = ("mesh.level", "mesh.scale", "mesh.name", "mesh.tags", "mesh.method")


def run(comm: MPI.Comm, options: Namespace, console: Console) -> None:
    if options.plot:
        require_matplotlib()
    console.doing("meshing")
    with StopRequests(comm, None) as requests, log_shown(console):

        def stop_if_asked() -> None:
            if reason := requests.reason():
                raise Stopped(f"{reason}.")

        with interruptible(comm, stop_if_asked):
            name, domain = _domain(comm, options.problem, options.set)
        stop_if_asked()
    console.doing("measuring")
    size, parts = size_of(domain), parts_of(domain)
    document = {"format": FORMAT, "name": name, **size, **_measures(domain, parts)}
    if options.output is not None:
        with guarded_by(_ledger(comm, options.output)):
            require_free(comm, [options.output / "parts.png"] * options.plot)
            with staged(comm) as staging:
                staging.write_text(options.output / "parts.json", to_json(document))
            if options.plot:
                console.doing("drawing")
                plot.parts(domain, options.output / "parts.png", title=name)
    console.result(to_json(document) if options.json else wording.survey(size, parts))


def _ledger(comm: MPI.Comm, folder: Path) -> Ledger | None:
    """Rank 0's ledger, apart from that of a run in the same folder. Collective."""
    with shared_failure(comm):
        if comm.rank != 0:
            return None
        ledger = Ledger(folder / ".ocp-parts")
        with suppress(OSError, ValueError, TypeError):  # Earlier releases keep none.
            if not ledger.names() and {"format", "namesakes"} <= set(
                json.loads((folder / "parts.json").read_bytes())
            ):
                ledger.adopt(filter(Path.is_file, (folder / "parts.json", folder / "parts.png")))
        return ledger


def _domain(comm: MPI.Comm, source: str, overrides: list[str]) -> tuple[str, mesh.Domain]:
    path = Path(os.path.expanduser(source))
    if suffix_of(path) in SUFFIXES:
        return path.name, mesh.read(comm, path, **dict(map(_keyword, overrides)))
    file = load_file(comm, source, overrides)
    with file.explained():
        return file.name, file.domain()


def _keyword(override: str) -> tuple[str, Any]:
    """The keyword argument of `read` that a KEY=VALUE stands for."""
    key, _, typed = (side.strip() for side in override.partition("="))
    if key not in _KEYS_OF_A_FILE:
        raise unknown("setting for a mesh file", key, _KEYS_OF_A_FILE)
    with about(key):
        return key.removeprefix("mesh."), key_value(key, parse_value(typed))


def _measures(domain: mesh.Domain, parts: list[Part]) -> dict[str, dict]:
    """`namesakes` are the facets with the name of a part of cells, as where gmsh numbers both from 1."""
    found: dict[str, dict] = {"parts": {}, "namesakes": {}}
    for part in parts:
        for name in part.names:
            listing = found["parts" if domain.parts[name] == part.dimension else "namesakes"]
            listing[name] = {"dimension": part.dimension, "measure": part.measure}
    return found
