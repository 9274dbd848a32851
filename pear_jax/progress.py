"""Progress of long work, reported without knowing who watches."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
Update = Callable[[int, str], None]
"""Takes the amount done so far and a short status text."""
Display = Callable[[str, int], AbstractContextManager[Update]]
"""Takes a description and a total, and opens a progress bar."""

_display: ContextVar[Display | None] = ContextVar("display", default=None)


@contextmanager
def shown_by(display: Display) -> Iterator[None]:
    """Send all progress inside the block to `display`."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


def progress_bar(description: str, total: int) -> AbstractContextManager[Update]:
    """Open a bar on the current display; without one, updates go nowhere."""
    display = _display.get()
    return display(description, total) if display else nullcontext(lambda done, status: None)


def track(items: Iterable[Item], description: str, total: int) -> Iterator[Item]:
    """Yield `items`, advancing a bar after each."""
    with progress_bar(description, total) as update:
        for done, item in enumerate(items, start=1):
            yield item
            update(done, "")
