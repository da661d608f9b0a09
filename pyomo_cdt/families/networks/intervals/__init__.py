"""Distances that must lie within intervals."""
