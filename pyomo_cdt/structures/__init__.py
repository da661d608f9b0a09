"""Structures that are found in the algebra of a canonical problem."""
