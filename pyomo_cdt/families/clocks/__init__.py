"""Ranges among unknown points that carry unknown offsets."""
