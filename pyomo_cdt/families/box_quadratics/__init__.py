"""Quadratics over a box, whole or not."""
