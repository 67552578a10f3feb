"""What the package raises and warns with."""


class InputError(ValueError):
    """Something that the caller gave cannot be used; the message names it, on one line."""


class SetupWarning(UserWarning):
    """The setup limits what can be identified; the message says why and what to change."""
