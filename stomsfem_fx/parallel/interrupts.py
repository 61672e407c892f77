"""Letting Ctrl-C and SIGTERM through only where the ranks can still agree on what is done."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any, Self


class HeldInterrupts:
    """Within the block, a signal's Python handler waits for the next `allowed` section, or for the end."""

    def __init__(self) -> None:
        self._handlers: dict[int, Callable[[int, FrameType | None], Any]] = {}
        self._held: int | None = None
        self._open = False

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in signal.SIGINT, signal.SIGTERM:
                handler = signal.getsignal(number)
                if callable(handler):
                    self._handlers[number] = handler
                    signal.signal(number, self._receive)
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        if failure is None:
            self.deliver()

    @contextmanager
    def allowed(self) -> Iterator[None]:
        """For work that may be abandoned at any point."""
        self._open = True
        try:
            self.deliver()
            yield
        finally:
            self._open = False

    def deliver(self) -> None:
        number, self._held = self._held, None
        if number is not None:
            self._handlers[number](number, None)

    def _receive(self, number: int, _: FrameType | None) -> None:
        self._held = number
        if self._open:
            self.deliver()
