"""Problem files: TOML with expressions, to domains and forms.

Bytes become tables (_decoding, _document), then settings (_keys, _kinds, _settings, _control_settings,
_time_settings, _measurement_settings), which _lookup searches. These give a domain (_domains, _interfaces),
data (_inputs, _places, _data, _finite), and the problem (_nodal, _forms, _readings, _building). _loading does
this for each of the _experiments. An expression becomes a tree (_syntax), is checked (_definitions) and
evaluated (_scope, _operations). Model files read settings alike (_values).
"""

from ocp_dolfinx._io.problem_files._decoding import decode, parse_value
from ocp_dolfinx._io.problem_files._examples import example_description, example_names, example_text
from ocp_dolfinx._io.problem_files._file import ProblemFile
from ocp_dolfinx._io.problem_files._joint_file import JointFile
from ocp_dolfinx._io.problem_files._kinds import flag
from ocp_dolfinx._io.problem_files._loading import load
from ocp_dolfinx._io.problem_files._lookup import Settings
from ocp_dolfinx._io.problem_files._settings import solver_keywords
from ocp_dolfinx._io.problem_files._values import key_value, number_value, solver_settings

__all__ = [
    "JointFile",
    "ProblemFile",
    "Settings",
    "decode",
    "example_description",
    "example_names",
    "example_text",
    "flag",
    "key_value",
    "load",
    "number_value",
    "parse_value",
    "solver_keywords",
    "solver_settings",
]
