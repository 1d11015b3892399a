"""The data files that a problem file names. They are read once, and serve all levels."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from ocp_dolfinx._io.data import Measurements, Source, open_source, read_points
from ocp_dolfinx._io.problem_files._keys import POINTS
from ocp_dolfinx._io.problem_files._kinds import FILE_KEYS
from ocp_dolfinx._io.problem_files._lookup import Settings, data_keys, definitions_of, entry, pieces
from ocp_dolfinx._io.problem_files._syntax import DataFile
from ocp_dolfinx._runtime.inputs import recorded_inputs
from ocp_dolfinx._runtime.reporting import about

_OF_THE_TERM = ("file", "sigma", "loss")  # The keys of the points that `read_points` does not take.


@dataclass(frozen=True)
class Inputs:
    """`files` are all that rank 0 has read for them."""

    sources: Mapping[DataFile, Source]
    measurements: Measurements | None
    files: list[Path]


def data_files(settings: Settings) -> Iterator[tuple[str, DataFile]]:
    """Each file that is in use, with the dotted key that names it."""
    definitions = definitions_of(settings)
    for key in data_keys(settings):
        for dotted, _, expression in pieces(settings, key):
            names = sorted(definitions.resolve(expression).names & definitions.entries.keys())
            for place, value in [(dotted, expression), *(definitions.entries[name] for name in names)]:
                if isinstance(value, dict):
                    yield place, DataFile(**value)
    if points := entry(settings, POINTS):
        yield POINTS, DataFile(**{key: points[key] for key in FILE_KEYS if key in points})


def read_inputs(comm: MPI.Comm, settings: Settings, paths: Mapping[DataFile, Path]) -> Inputs:
    """Collective."""
    sources, measurements, files = {}, None, list[Path]()
    for key, file in data_files(settings):
        with about(key), recorded_inputs() as read:
            if key == POINTS:
                keys = {
                    name: value for name, value in entry(settings, POINTS).items() if name not in _OF_THE_TERM
                }
                measurements = read_points(comm, paths[file], **keys)
            elif file not in sources:
                sources[file] = open_source(comm, paths[file], file.field, file.scale)
        first, rest = list(read)[:1], list(read)[1:]
        files += first + sorted(rest)
    return Inputs(sources, measurements, files)
