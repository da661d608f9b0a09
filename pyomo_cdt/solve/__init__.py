"""The parts of a problem, the order of steps on each, and the verdict."""
