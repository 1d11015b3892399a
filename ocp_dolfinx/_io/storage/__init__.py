"""Results and checkpoints on disk. Every file is written atomically, and by all ranks side by side."""

from ocp_dolfinx._io.storage.results import load_result, save_result

__all__ = ["load_result", "save_result"]
