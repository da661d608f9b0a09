"""From the graph of a model to polys, and from polys to a canonical problem."""
