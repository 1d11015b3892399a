"""Meshes that are finer towards corners and boundaries."""
