"""Running the optimizer on a problem: start, levels, state bounds and the result."""
