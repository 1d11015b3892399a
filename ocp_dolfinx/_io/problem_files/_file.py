"""A problem file, read and checked."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

from mpi4py import MPI

from ocp_dolfinx._driver.result import Result
from ocp_dolfinx._io.messages import blame
from ocp_dolfinx._io.problem_files._building import build_problem, new_state
from ocp_dolfinx._io.problem_files._data import Data
from ocp_dolfinx._io.problem_files._domains import domain_settings, make_domain
from ocp_dolfinx._io.problem_files._finite import check_data
from ocp_dolfinx._io.problem_files._inputs import Inputs
from ocp_dolfinx._io.problem_files._keys import SECTIONS
from ocp_dolfinx._io.problem_files._lookup import Settings, controls_of, keys_by_control
from ocp_dolfinx._io.problem_files._readings import Questions, questions
from ocp_dolfinx._io.problem_files._settings import solver_keywords
from ocp_dolfinx._problem.controls import Control
from ocp_dolfinx._problem.experiments import LONE
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._problem.time_grid import TimeGrid
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.inputs import as_input, digest, named_from, recorded_inputs
from ocp_dolfinx._runtime.parallel import on_root
from ocp_dolfinx._runtime.reporting import about
from ocp_dolfinx.mesh import Domain
from ocp_dolfinx.mesh._formats.tag_files import named_files

# Words in the engine's messages, and the keys that they point to.
_BLAMED = {
    "hp elements": "state.degree",
    "bounds on the state": "state.lower and state.upper",
    "state equation are not finite": "state.reaction or state.boundary_reaction, or a derivative in y",
}


@dataclass(frozen=True)
class ProblemFile:
    """A problem that a TOML file states.

    `settings` is the problem in normal form; `source` is what messages call the file. `inputs` gains the
    digests of the further files that those of the mesh refer to, named from `input_folder`; the experiments
    of a file share both. `with_overrides` reads the whole file again, with other KEY=VALUE settings.
    """

    comm: MPI.Comm
    name: str
    source: str
    settings: Settings
    mesh_file: Path | None
    tag_files: list[Path] | None
    data: Inputs
    inputs: dict[str, str | None]
    input_folder: Path
    with_overrides: Callable[[Sequence[str]], Any]
    _latest: list[Data] = field(default_factory=list, repr=False, compare=False)
    # The t of each mesh, which its problems and its exact solution share.
    _times: WeakValueDictionary = field(default_factory=WeakValueDictionary, repr=False, compare=False)
    makes_each_level = False  # Refining a level gives the next.

    @property
    def solver(self) -> dict[str, Any]:
        """Keywords for `solve`."""
        return solver_keywords(self.settings)

    @property
    def has_exact(self) -> bool:
        return "exact" in self.settings

    def digests(self) -> dict[str, Any]:
        return digests_of([self])

    def domain_settings(self) -> Any:
        return domain_settings(self.settings)

    def domain(self, level: int | None = None) -> Domain:
        with about(self.source), recorded_inputs() as read:
            domain = make_domain(self.comm, self.settings, self.mesh_file, self.tag_files, level)
        if self.mesh_file is not None:
            for file in chain(*named_files(self.mesh_file, self.tag_files)):  # These may get other names.
                read.pop(file, None)
            self.inputs.update(self.comm.bcast(named_from(self.input_folder, read)) | self.inputs)
        return domain

    def build(self, domain: Domain, shared: Mapping[str, Control] | None = None) -> Problem:
        """The `shared` controls are those of an earlier experiment."""
        with self.explained():
            data = self._data(domain)
            self._latest[:] = [data]
            return build_problem(data, self.solver, shared or {})

    def questions(self, result: Result) -> dict[str, Questions]:
        """What the section [uncertainty] asks of a result of the last problem that was built."""
        with self.explained():
            return {LONE: questions(self._latest[0], result.problem)}

    def exact(self, domain: Domain) -> dict[str, Any]:
        """The exact solution as keywords for `errors`. With several controls, `control` maps their names.

        With time, the expressions hold the `t` of the problems that `build` gives on this domain.
        """
        if not self.has_exact:
            return {}
        with about(self.source):
            data = self._data(domain)
            known = {
                name: data.whole(f"exact.{name}") for name in self.settings["exact"] if name != "control"
            }
            keys = keys_by_control(self.settings, "exact.control")
            if controls := {name: data.whole(key) for name, key in keys.items()}:
                is_lone = len(controls_of(self.settings)) == 1
                known["control"] = next(iter(controls.values())) if is_lone else controls
        return known

    def _data(self, domain: Domain) -> Data:
        time = None
        if keys := self.settings.get("time"):
            time = TimeGrid(domain, **{key: value for key, value in keys.items() if key != "initial"})
            time.t = self._times.setdefault(domain.mesh.ufl_domain().ufl_id(), time.t)
        return Data(self.settings, self.data, domain, new_state(self.settings, domain), time)

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Name the file, and if possible the keys, in the InputErrors of the engine."""
        with about(self.source):
            try:
                yield
            except InputError as error:
                if str(error).startswith((f"{self.source}: ", *(f"{section}." for section in SECTIONS))):
                    raise
                if "not finite" in str(error) and self._latest:
                    check_data(self._latest[0], everywhere=True)
                with about(blame(_BLAMED, str(error)) or self.source):
                    raise


def digests_of(experiments: Sequence[ProblemFile]) -> dict[str, Any]:
    """The entries of a record that tell a changed file. `inputs` is no copy, as it grows. Collective."""

    def read() -> dict[str, str | None]:
        files: dict[str, list[Path]] = {"mesh_sha256": [], "tags_sha256": [], "data_sha256": []}
        for file in experiments:
            mesh, tags = ([], []) if file.mesh_file is None else named_files(file.mesh_file, file.tag_files)
            for listed, own in zip(files.values(), (mesh, tags, file.data.files), strict=True):
                listed += own
        return {key: digest(map(as_input, listed)) for key, listed in files.items() if listed}

    found = on_root(experiments[0].comm, read)
    return {"inputs": experiments[0].inputs, **found} if "mesh_sha256" in found else found
