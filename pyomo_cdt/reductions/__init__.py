"""Rewrites of a model, one a file. ``listed.py`` puts them in order."""
