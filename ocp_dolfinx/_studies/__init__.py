"""Error norms, reference solutions and convergence tables."""
