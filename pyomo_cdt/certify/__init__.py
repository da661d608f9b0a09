"""Turns multipliers into bounds, and trusts nothing that it is handed. See docs/bounds.md."""
