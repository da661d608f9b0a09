"""Methods that propose multipliers, which ``certify`` turns into bounds."""
