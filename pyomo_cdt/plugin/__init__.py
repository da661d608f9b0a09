"""What Pyomo sees: solver classes, options, results and the log."""
