"""The exceptions that users can catch."""


class ModelError(ValueError):
    """The model cannot be solved as it stands. The message names the component and the remedy."""


class OptionError(ValueError):
    """A setting is unknown, out of range, or does not suit this model."""
