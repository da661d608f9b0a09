"""Many points that are each placed by their distances to anchors."""
