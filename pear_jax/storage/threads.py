"""Waiting for many reads or writes at once."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

REQUESTS_IN_FLIGHT = 32


def in_order(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int = REQUESTS_IN_FLIGHT
) -> Generator[Result, None, None]:
    """Map `function` over `items` in threads, at most `threads` items ahead of the reader."""
    pool = ThreadPoolExecutor(threads, thread_name_prefix="storage")
    pending: deque[Future[Result]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def for_each(function: Callable[[Item], object], items: Iterable[Item]) -> None:
    """Call `function` on all `items` in threads, and raise the first failure."""
    for _ in in_order(function, items):
        pass
