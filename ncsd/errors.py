"""The errors whose message is meant for a user, and is shown without a traceback."""


class NcsdError(Exception):
    """Something went wrong that the message explains in full."""


class InputError(NcsdError, ValueError):
    """An argument, a file or a peer's message is not acceptable."""
