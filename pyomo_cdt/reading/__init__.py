"""From a Pyomo model to its graph."""
