"""Results and checkpoints on disk. Every file is written atomically, and by all ranks side by side."""

from ocp_dolfinx._io.storage.results import StoredResult, load_result, save_result

__all__ = ["StoredResult", "load_result", "save_result"]
