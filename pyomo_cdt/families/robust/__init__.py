"""Fits under losses that let some measurements be wrong."""
