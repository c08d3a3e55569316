"""Errors that smartexp3lab prints as one message, without a traceback."""


class LabError(Exception):
    """The work failed. The text names the cause and the next step."""

    exit_code = 1


class BadInputError(LabError):
    """A wrong call or a file that cannot be understood."""

    exit_code = 2
