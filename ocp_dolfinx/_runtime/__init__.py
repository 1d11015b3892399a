"""Errors, MPI and form compilation: what every other part stands on."""
