"""Mesh files and geometries of other programs."""
