"""The one error that mkrem raises for input it cannot use."""


class InputError(ValueError):
    """Bad input. The message names the cause and, where there is one, the remedy."""
