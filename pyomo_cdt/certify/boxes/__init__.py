"""Bounds on many small boxes at once, for few unknowns and any functions."""
