"""Angles as unit vectors, and polar coordinates as rectangular ones."""
