"""Problem files: TOML with expressions, to domains and forms.

Bytes become tables (_decoding, _document), then settings (_keys, _kinds, _settings), then a domain
(_domains) and forms (_data, _finite, _forms). An expression becomes a tree (_syntax), is checked
(_definitions) and evaluated (_scope, _operations).
"""

from ocp_dolfinx._io.problem_files._examples import example_description, example_names, example_text
from ocp_dolfinx._io.problem_files._file import ProblemFile, load

__all__ = ["ProblemFile", "example_description", "example_names", "example_text", "load"]
