"""Checked bounds, and the verdict that follows from them."""
