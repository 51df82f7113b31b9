"""The error that a user can put right."""


class InputError(Exception):
    """A file, setting or argument cannot be used. The message names the file, the place and the cause."""
