"""Bounds that use the dimension of the space in which points or phasors lie."""
