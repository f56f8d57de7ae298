"""Reading many objects at once, because a bucket takes tens of milliseconds for each."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
U = TypeVar("U")

READERS = 16


def in_parallel(action: Callable[[T], U], items: Iterable[T], threads: int = READERS) -> Generator[U]:
    """``map`` on so many threads. It keeps the order, and runs no further ahead than there are threads."""
    if threads <= 1 or (isinstance(items, Sized) and len(items) <= 1):
        yield from map(action, items)
        return
    pool, is_abandoned = ThreadPoolExecutor(threads), False
    try:
        ahead: deque[Future[U]] = deque()
        for item in items:
            if len(ahead) == threads:
                yield ahead.popleft().result()
            ahead.append(pool.submit(action, item))
        while ahead:
            yield ahead.popleft().result()
    except GeneratorExit:
        # The garbage collector may have interrupted code that holds a lock which joining a thread needs.
        is_abandoned = True
        raise
    finally:
        pool.shutdown(wait=not is_abandoned, cancel_futures=is_abandoned)
