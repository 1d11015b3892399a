"""A problem file with experiments."""

from contextlib import AbstractContextManager
from typing import Any

from ocp_dolfinx._driver.result import Result
from ocp_dolfinx._io.problem_files._domains import mesh_and_regions
from ocp_dolfinx._io.problem_files._file import ProblemFile, digests_of
from ocp_dolfinx._io.problem_files._places import dirichlet_parts
from ocp_dolfinx._io.problem_files._readings import Questions
from ocp_dolfinx._problem.controls import Control
from ocp_dolfinx._problem.experiments import LONE
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._runtime.reporting import about
from ocp_dolfinx.mesh._domain import Domain
from ocp_dolfinx.mesh._refinement.nesting import level_below


class JointFile:
    """It offers the command line what a `ProblemFile` does. Its domain and exact solution are the first's.

    Each of the `files` has the controls in its entry of `shared` in common with the others.
    """

    def __init__(self, source: str, files: dict[str, ProblemFile], shared: dict[str, list[str]]) -> None:
        self.source, self.files, self._shared = source, files, shared
        self._first = next(iter(files.values()))
        self.settings = self._first.settings | {
            "experiments": {name: file.settings for name, file in files.items()}
        }
        self._domains: dict[str, dict[int, Domain]] = {}  # By experiment and level.

    def __getattr__(self, name: str) -> Any:
        return getattr(self._first, name)

    def digests(self) -> dict[str, Any]:
        return digests_of(list(self.files.values()))

    def _domain_of(self, name: str, first: Domain) -> Domain:
        """That of an experiment, as many levels from its own as the `first` is."""
        file, meshes = self.files[name], [_defining(each) for each in self.files.values()]
        twin = list(self.files)[meshes.index(_defining(file))]
        if self.files[twin] is self._first:
            return first
        level = max(file.settings["mesh"]["level"] + first.level - self._first.settings["mesh"]["level"], 0)
        made = self._domains.setdefault(twin, {})
        if level not in made:
            domain = made[min(made, key=lambda known: abs(known - level))] if made else file.domain(level)
            while domain.level < level:
                domain = domain.refine()
            while domain.level > level:
                domain = level_below(domain) or file.domain(level)
            made[level] = domain
        return made[level]

    def build(self, domain: Domain) -> dict[str, Problem]:
        problems, made = {}, dict[str, Control]()
        for name, file in self.files.items():
            shared = self._shared[name]
            problems[name] = file.build(
                self._domain_of(name, domain), {k: made[k] for k in shared if k in made}
            )
            made = {control: problems[name].controls[control] for control in shared} | made
        return problems

    def explained(self) -> AbstractContextManager[None]:
        return about(self.source)

    def questions(self, result: Result) -> dict[str, Questions]:
        return {name: self.files[name].questions(part)[LONE] for name, part in result.experiments.items()}


def _defining(file: ProblemFile) -> Any:
    """Experiments in which this is equal get the domain of the first of them."""
    settings = file.settings
    is_adapted = settings["state"]["degree"] == "hp" or settings["mesh"].get("grading") == "auto"
    return (
        mesh_and_regions(settings),
        is_adapted and (settings["state"]["degree"], [parts for _, parts in dirichlet_parts(settings)]),
    )
