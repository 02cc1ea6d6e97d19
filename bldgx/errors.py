"""Every error that bldgx raises on purpose."""


class BldgxError(Exception):
    """The work failed. The message is one sentence for the user; the command exits with 1."""


class InputError(BldgxError):
    """A file or an option cannot be used. The message names the mend; the command exits with 2."""
