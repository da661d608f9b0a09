"""From a Pyomo model to a canonical problem."""
