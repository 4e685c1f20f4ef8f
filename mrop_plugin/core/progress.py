"""Progress reports. The library prints nothing: the command line listens, and draws bars."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

# Called with a label, the steps done, and their total (None if unknown). done == total ends it.
Listener = Callable[[str, int, int | None], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Send the commands' reports of progress to a listener, within a `with` block.

    Args:
        listener: A function that is called with a label, the steps done, and their total, which is
            None if it is not known. A label's work has ended when the two are equal. With None
            for a listener, nobody is told.
    """
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def report(label: str, done: int, total: int | None) -> None:
    if listener := _listener.get():
        listener(label, done, total)


def track(items: Iterable[T], label: str, total: int) -> Iterator[T]:
    """Yield `items`, reporting each."""
    report(label, 0, total)
    for done, item in enumerate(items, 1):
        yield item
        report(label, done, total)


class LogLines:
    """A listener for logs: a line when a step starts, and then at most one in ten seconds."""

    def __init__(self, write: Callable[[str], None]) -> None:
        self._write = write
        self._last: dict[str, float] = {}

    def __call__(self, label: str, done: int, total: int | None) -> None:
        now = time.monotonic()
        if label not in self._last:
            self._write(label)
        elif done == 0:
            # The step starts again, as for another band.
            pass
        elif now - self._last[label] > 10 and done != total:
            self._write(f"{label}: {done}" + f" of {total}" * (total is not None))
        else:
            return
        self._last[label] = now
