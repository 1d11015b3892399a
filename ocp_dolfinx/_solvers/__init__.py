"""State, adjoint and linearized equations: assembly, KSP and SNES, multigrid, transfer."""
