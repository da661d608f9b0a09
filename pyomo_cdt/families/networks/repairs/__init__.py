"""Moves that open the folds of a layout."""
