"""The errors that mark a mistake in what a user gave. Any other exception is a fault of this package."""


class InputError(Exception):
    """A model, a file, a value or an option cannot be used. The message names the cause."""


class InputValueError(InputError, ValueError):
    """The input is of the right type, but its value cannot be used."""


class InputTypeError(InputError, TypeError):
    """The input is of the wrong type."""
