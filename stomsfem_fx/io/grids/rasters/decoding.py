"""Calling a library on a file that may be damaged."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from tempfile import TemporaryFile

from stomsfem_fx.errors import InputError


def damaged(kind: str, detail: object) -> InputError:
    """The error for a file of this kind that cannot be decoded."""
    return InputError(f"the {kind} file is damaged or cut short ({' '.join(str(detail).split())[:160]})")


@contextmanager
def decoding(kind: str, logger: str = "PIL") -> Iterator[list[str]]:
    """Turn a library's failure into an `InputError`, and collect its warnings in place of printing them.

    Image libraries often go on past damage with only a warning, so the caller should look at the list,
    which is filled when the block ends.
    """
    complaints: list[str] = []
    log, handler = logging.getLogger(logger), BufferingHandler(sys.maxsize)
    settings = log.handlers, log.propagate, log.level
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield complaints
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Decoders raise every type of exception on bad bytes.
        raise damaged(kind, error.__cause__ or error) from None
    finally:
        log.handlers, log.propagate = settings[:2]
        log.setLevel(settings[2])
    complaints += [record.getMessage() for record in handler.buffer]
    complaints += [str(warning.message) for warning in caught if warning.category is UserWarning]


@contextmanager
def failing_if_it_prints() -> Iterator[None]:
    """Raise what C code writes to standard error, which is how libtiff tells of damage."""
    sys.stderr.flush()
    with TemporaryFile() as printed:
        original = os.dup(2)
        os.dup2(printed.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(original, 2)
            os.close(original)
        printed.seek(0)
        if message := printed.readline().decode(errors="replace"):
            raise OSError(message)
