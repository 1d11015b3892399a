"""A model file, run and checked. It offers the command line what a `ProblemFile` does."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

from mpi4py import MPI

from ocp_dolfinx._io.model_files._failures import Watch
from ocp_dolfinx._io.model_files._inputs import inputs_of
from ocp_dolfinx._io.model_files._parameters import Parameters, parameters_of
from ocp_dolfinx._io.model_files._program import Program, read_code, run_program
from ocp_dolfinx._problem.experiments import Problems, named_problems
from ocp_dolfinx._problem.problem import Problem, require_real_scalars
from ocp_dolfinx._problem.submeshes import is_known_mesh
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.inputs import Digests, named_from
from ocp_dolfinx._runtime.parallel import have_same_ranks, on_root
from ocp_dolfinx._runtime.reporting import about
from ocp_dolfinx.mesh import Domain, as_domain
from ocp_dolfinx.mesh._domain import numbered_as


class ModelFile:
    """A problem that a Python file states. Each method is collective.

    Attributes:
        settings: The parameters, and the solver's settings.
        inputs: The digests of the files that it has read so far, named from `input_folder`.
        makes_each_level: Whether its `domain` takes a level. Refining may then give another mesh.
    """

    def __init__(self, watch: Watch, program: Program, parameters: Parameters) -> None:
        self._watch, self._program, self._keywords = watch, program, parameters.keywords
        self.comm, self.name, self.settings = watch.comm, Path(watch.source).stem, parameters.settings
        self.inputs: dict[str, str | None] = {}
        self.input_folder = watch.path.parent
        self.has_exact, self.makes_each_level = "exact" in program.functions, parameters.takes_level
        self._takes_time = parameters.takes_time
        self._times: WeakValueDictionary = WeakValueDictionary()  # The t of the last problem on each mesh.

    def with_overrides(self, overrides: Sequence[str]) -> "ModelFile":
        """The model with other KEY=VALUE settings. The file is not run again, so its meshes serve both."""
        with self._watch():
            other = ModelFile(self._watch, self._program, parameters_of(self._program, overrides))
        other.inputs = self.inputs
        return other

    def digests(self) -> dict[str, Any]:
        """The entries of a record that tell a changed file. `inputs` is no copy, since it still grows."""
        return {"model_sha256": hashlib.sha256(self._watch.code).hexdigest(), "inputs": self.inputs}

    def domain_settings(self) -> Any:
        """All that `domain` depends on."""
        return self.settings["mesh"]

    def domain(self, level: int | None = None) -> Domain:
        """The domain on `level`, or else on the level of the settings."""
        level = self.settings["mesh"]["level"] if level is None else level
        made = self._call("domain", self.comm, **({"level": level} if self.makes_each_level else {}))
        with self._watch(), about("`domain`"):
            domain = as_domain(made)
            if not have_same_ranks(domain.mesh.comm, self.comm):
                raise InputError("its mesh must be made on the communicator that it is given.")
        with about(self._watch.source), about("mesh.level"):
            return _on_level(domain, level, self.makes_each_level)

    def build(self, domain: Domain) -> Problems:
        """The problem, or experiments. Of those, the first is on the domain."""
        built = self._call("build", domain)
        with self._watch():
            if not isinstance(built, Problem | list | tuple | Mapping):
                raise InputError(f"`build` must return an ocp.Problem, not {type(built).__name__}.")
            problem = next(iter(named_problems(built).values()))
            if not is_known_mesh(problem, domain.mesh):
                raise InputError("`build` must make its problem on domain.mesh, the mesh that it is given.")
        if problem.time is not None:
            self._times[domain.mesh.ufl_domain().ufl_id()] = problem.time.t
        return built

    def questions(self, result: Any) -> dict[str, Any]:
        """A model has no section [uncertainty]."""
        return {}

    def exact(self, domain: Domain) -> dict[str, Any]:
        """The exact solution as keywords for `errors`, in the `t` of the last problem on this domain."""
        time = {"t": self._times.get(domain.mesh.ufl_domain().ufl_id())} if self._takes_time else {}
        with self._watch():
            if time and time["t"] is None:
                raise InputError("`exact` takes the time t, but `build` gives a problem without time.")
        known = self._call("exact", domain, **time) if self.has_exact else {}
        with self._watch():
            if not isinstance(known, Mapping) or not set(known) <= {"state", "adjoint", "control"}:
                raise InputError("`exact` must return a dict with the keys state, adjoint or control.")
        return dict(known)

    def explained(self) -> AbstractContextManager[None]:
        """Name the line in errors of the model's code that the library calls, such as a region's."""
        return self._watch(only_its_code=True)

    def _call(self, name: str, argument: Any, **more: Any) -> Any:
        with self._watch(), inputs_of(self._watch.path) as files:
            value = self._program.functions[name](argument, **self._keywords[name], **more)
        self.note_inputs(files)
        return value

    def note_inputs(self, files: Digests) -> None:
        for of_rank in self.comm.allgather(named_from(self.input_folder, files)):
            self.inputs |= of_rank | self.inputs


def is_model(name: str) -> bool:
    return name.casefold().endswith(".py")


def load_model(comm: MPI.Comm, source: str, overrides: Sequence[str] = ()) -> ModelFile:
    """Run the Python file `source` on all ranks, and apply overrides of the form KEY=VALUE."""
    require_real_scalars()
    path = Path(os.path.expanduser(source)).absolute()
    with about(source):
        watch = Watch(comm, source, path, on_root(comm, lambda: read_code(path)))
    with watch(), inputs_of(path) as files:
        program = run_program(path, watch.code)
        parameters = parameters_of(program, overrides)
    model = ModelFile(watch, program, parameters)
    model.note_inputs(files)
    return model


def _on_level(domain: Domain, level: int | None, was_asked: bool) -> Domain:
    """A model's domain, refined or renumbered to `level`.

    `was_asked` says that the model has made its domain for this level.
    """
    if level is None or domain.level == level:
        return domain
    if was_asked:
        return numbered_as(domain, level)
    if domain.level > level:
        raise InputError(
            f"the model's domain is on level {domain.level}, above {level}. For coarser ones, give "
            "`domain` an argument `level`."
        )
    while domain.level < level:
        domain = domain.refine()
    return domain
