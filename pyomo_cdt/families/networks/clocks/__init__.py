"""Ranges with unknown offsets, such as the times of unsynchronised clocks."""
