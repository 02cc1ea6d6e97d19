"""Results in order, with a bounded number of tasks in flight."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Hashable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any, Protocol, TypeVar

T = TypeVar("T", covariant=True)
K = TypeVar("K", bound=Hashable)


class Pending(Protocol[T]):
    """A future of any executor's."""

    def result(self) -> T: ...

    def cancel(self) -> object: ...


def in_order(
    submitted: Iterable[Pending[T]], most_ahead: Callable[[], int]
) -> Generator[T, None, None]:
    """The results of a lazy stream of futures. Closing cancels those that have not started."""
    running: deque[Pending[T]] = deque()
    try:
        for future in submitted:
            running.append(future)
            if len(running) > most_ahead():
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        # The last first, so that no task starts after one that it waits for was dropped.
        for future in reversed(running):
            future.cancel()


def on_threads(tasks: Iterable[Callable[[], T]], threads: int) -> Generator[T, None, None]:
    """Tasks start in order, so one may wait for an earlier one."""
    with ThreadPoolExecutor(threads, "bldgx") as pool:
        yield from in_order(map(pool.submit, tasks), lambda: 2 * threads)


def once_each(compute: Callable[[K], T], most: int) -> Callable[[K], T]:
    """A cache of the latest results, in which a thread waits for another's work on its key."""
    lock = threading.Lock()

    @lru_cache(most)
    def results(_: K) -> tuple[Any, list[T]]:
        return threading.Lock(), []

    def cached(key: K) -> T:
        with lock:
            turn, result = results(key)
        with turn:
            if not result:
                result.append(compute(key))
        return result[0]

    return cached
