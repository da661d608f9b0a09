"""Bounds on a whole problem from multipliers, by weak duality."""
