"""Quadratics over unit vectors, rotations and binaries, with free variables beside them."""
