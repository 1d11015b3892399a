"""Convex quadratic programs with the true cost and bounds, whose Hessians can be factorized."""
