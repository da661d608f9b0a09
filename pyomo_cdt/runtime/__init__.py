"""What every layer of one solve shares: settings, clock, log, workers, budgets and costs."""
