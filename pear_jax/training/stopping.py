"""Turning SIGTERM and Ctrl-C into a request to save and stop."""

import signal
import threading
from typing import Any, Self


class StopRequest:
    """A block in which SIGTERM and Ctrl-C are noted, and do not interrupt.

    On leaving the block after a signal, the process ends as that signal would have ended it.
    """

    def __init__(self) -> None:
        self.signal: int | None = None
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            numbers = (signal.SIGTERM, signal.SIGINT)
            self._previous = {number: signal.signal(number, self._note) for number in numbers}
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if error is None and self.signal == signal.SIGINT:
            raise KeyboardInterrupt
        if error is None and self.signal:
            raise SystemExit(128 + self.signal)

    def _note(self, number: int, _: object) -> None:
        if self.signal == number == signal.SIGINT:
            raise KeyboardInterrupt
        self.signal = number
