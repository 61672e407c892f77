"""The errors that reach users as one message."""

from os import PathLike


class RunError(Exception):
    """A run cannot go on for a reason other than its input, such as a full disk. Exit status 1."""


class InputError(ValueError):
    """Bad input, with the file and the dotted case key that hold it. Exit status 2.

    Leave ``file`` out when the fault is in the case file: the caller that knows its path adds it.
    """

    def __init__(self, cause: str, key: str | None = None, file: str | PathLike[str] | None = None) -> None:
        super().__init__(cause, key, file)
        self.cause = cause
        """What is wrong, in words for the user."""
        self.key = key
        """The dotted key of the case that holds the fault, such as ``medium.lengths``, or None."""
        self.file = file
        """The file that holds the fault, or None."""

    def __str__(self) -> str:
        return ": ".join(str(part) for part in (self.file, self.key, self.cause) if part)
