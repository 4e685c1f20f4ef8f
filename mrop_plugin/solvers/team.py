"""The threads that share one minor iteration."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numpy as np

# A pass over fewer values than this ends before another thread has woken.
_WORTH_SHARING = 2**18
#: On an image with fewer pixels, a second thread costs more than it saves.
WORTH_THREADS = 160**2


class Team:
    """The calling thread and `size` − 1 more, which `close` ends."""

    def __init__(self, size: int = 1) -> None:
        self.size = size
        self._pool = ThreadPoolExecutor(max(1, size - 1))

    def close(self) -> None:
        self._pool.shutdown()

    def shares(self, values: int) -> bool:
        """Whether one pass over so many values is cut among the threads."""
        return self.size > 1 and values >= _WORTH_SHARING

    def each(self, function: Callable[[Any], None], items: Sequence[Any]) -> None:
        """Call `function` on all `items` at once."""
        kept = 1 if self.size > 1 else len(items)
        jobs = [self._pool.submit(function, item) for item in items[kept:]]
        for item in items[:kept]:
            function(item)
        for job in jobs:
            job.result()

    def queue(self, function: Callable[[Any], None], items: Sequence[Any]) -> None:
        """Call `function` on `items` in turn, each on the first thread that is free."""
        waiting = iter(list(items))

        def work(_: int) -> None:
            for item in waiting:
                function(item)

        self.each(work, range(min(self.size, len(items))))

    def slabs(self, kernel: Callable[..., None], arrays: Sequence[np.ndarray], *rest: Any) -> None:
        """`kernel(*arrays, *rest)`, with large `arrays` all cut alike along their first axis."""
        if not self.shares(arrays[0].size):
            return kernel(*arrays, *rest)
        edges = [len(arrays[0]) * number // self.size for number in range(self.size + 1)]
        cuts = [slice(*pair) for pair in pairwise(edges)]
        self.each(lambda cut: kernel(*(array[cut] for array in arrays), *rest), cuts)

    def rows(self, kernel: Callable[..., None], count: int, values: int, *rest: Any) -> None:
        """`kernel(first, last, *rest)` over `count` rows, which hold so many `values` in all."""
        if not self.shares(values):
            return kernel(0, count, *rest)
        edges = [count * number // self.size for number in range(self.size + 1)]
        self.each(lambda pair: kernel(*pair, *rest), list(pairwise(edges)))


ALONE = Team()
