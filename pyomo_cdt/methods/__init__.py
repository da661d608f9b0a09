"""Methods that propose points and multipliers. None of them decides a verdict."""
