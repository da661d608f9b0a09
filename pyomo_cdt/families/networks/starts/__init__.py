"""First layouts of a network, from its distances alone."""
