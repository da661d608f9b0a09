"""Bounds on one node of branch and bound, and smaller boxes for it."""
