"""A model as one graph of operations, with its values, derivatives and rounding errors."""
