"""Error norms, reference solutions, convergence tables, and sweeps."""
