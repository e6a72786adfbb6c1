"""Defines the errors that a user sees as one message, with no traceback."""


class KaisError(Exception):
    """Something failed, and the message says what. The command exits with 1."""


class InputError(KaisError, ValueError):
    """The input is bad, and the message names the file, the place and the cause. The command exits with 2."""
