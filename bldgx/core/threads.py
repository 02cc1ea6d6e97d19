"""Ordered work on threads, with a bounded number of tasks in flight."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")


def in_order(tasks: Iterable[Callable[[], T]], threads: int) -> Generator[T, None, None]:
    """Tasks start in order, so one may wait for an earlier one. Closing drops those not started."""
    pool = ThreadPoolExecutor(threads, "bldgx")
    running: deque[Future[T]] = deque()
    try:
        for task in tasks:
            running.append(pool.submit(task))
            if len(running) > 2 * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        # The last first, so that no task starts after one that it waits for was dropped.
        for future in reversed(running):
            future.cancel()
        pool.shutdown()
