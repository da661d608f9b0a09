"""Quaternions and Euler angles as rotation matrices."""
