"""Distances among points, and other norms of points in space."""
