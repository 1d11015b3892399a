"""Model files: Python programs that state a problem in UFL for the command line.

The file is run (_program), its functions' keywords become settings (_parameters), and each call of
its code is watched for errors on any rank (_failures). See docs/model-files.md.
"""

from ocp_dolfinx._io.model_files._file import ModelFile, is_model, load_model

__all__ = ["ModelFile", "is_model", "load_model"]
