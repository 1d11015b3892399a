"""The `ControlSet` of each discretization."""
