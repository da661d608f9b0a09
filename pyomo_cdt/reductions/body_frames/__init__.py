"""Residuals that are measured in the frame of a rotating body."""
