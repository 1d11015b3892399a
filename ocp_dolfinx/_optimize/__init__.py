"""Optimization methods for a `Model` and a `ControlSet`, without PETSc. `plan` chooses among them."""
