"""The same model with other settings."""

from collections.abc import Sequence

from ocp_dolfinx._io.model_files._file import ModelFile
from ocp_dolfinx._io.model_files._parameters import parameters_of
from ocp_dolfinx._io.model_files._program import Program


def with_overrides(model: ModelFile, overrides: Sequence[str]) -> ModelFile:
    """The model with other KEY=VALUE settings. The file is not run again, so its meshes serve both."""
    program = Program(model.functions, model.settings["solver"])
    with model.watch():
        other = ModelFile(model.watch, program, parameters_of(program, overrides))
    other.inputs = model.inputs
    return other
