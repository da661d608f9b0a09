"""The problem as arrays, its structure, and reductions that can be undone."""
