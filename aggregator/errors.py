"""Errors that the command line shows as a message instead of a traceback."""


class InputError(ValueError):
    """A user's file or option is unusable. The text names the place, the cause and the remedy."""


class ConflictError(InputError):
    """What a change was based on has changed since its author looked. Nothing was done."""


class RunError(RuntimeError):
    """The input was fine, but a broker, process or disk failed."""
