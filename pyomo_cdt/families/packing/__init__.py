"""Points that constraints keep apart."""
