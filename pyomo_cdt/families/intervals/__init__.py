"""Distances that should lie within intervals."""
