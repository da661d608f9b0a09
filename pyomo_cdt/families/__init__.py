"""Kinds of structure, each with its own starts, improvements and proofs."""
