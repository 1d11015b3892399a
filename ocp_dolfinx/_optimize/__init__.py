"""Optimization methods for a `Model` and a `ControlSet`, in NumPy alone. `strategy` chooses among them."""
