"""The search for the cuts and multipliers that prove a layout."""
