"""Block-by-block work on this machine's threads. `cluster` does the same through Dask."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from mrop_plugin.core.linear import summed
from mrop_plugin.core.progress import track
from mrop_plugin.runtime.threads import threaded_map


@dataclass(frozen=True)
class Workers:
    """This machine's threads, with a budget of `memory` bytes for blocks and caches.

    Each method calls `function(item, *arguments)` for every item, at most `width` at once. An
    item or an argument may be what `hold` or `share` returned.
    """

    threads: int
    memory: float
    local_threads: int  # for work that stays in this process
    machines: int = 1  # how many times over the budget is there
    local: ClassVar[bool] = True

    @property
    def cache_bytes(self) -> float:
        """What all the machines together may keep between uses."""
        return self.memory / 4 * self.machines

    @property
    def here(self) -> "Workers":
        """For work that cannot leave this process."""
        return Workers(self.local_threads, self.memory, self.local_threads)

    def width(self, item_bytes: float) -> int:
        """How many items of that size may be in hand at once, within half of the budget."""
        return max(1, min(self.threads, int(self.memory / 2 / max(item_bytes, 1))))

    def divided(self, width: int) -> "Workers":
        """For each of `width` jobs that share this machine."""
        threads = -(-self.threads // width)
        return self if width == 1 else Workers(threads, self.memory / width, threads)

    def share(self, value: Any) -> Any:
        """Make a large argument available to every worker, once."""
        return value

    def each(
        self, function: Callable[..., Any], items: Sequence[Any], *arguments: Any, width: int
    ) -> Iterator[Any]:
        """The results, in order."""
        return threaded_map(lambda item: function(item, *arguments), items, min(width, len(items)))

    def hold(
        self, function: Callable[..., Any], items: Sequence[Any], *arguments: Any, width: int
    ) -> list[Any]:
        """The results, left where they were made."""
        return list(self.each(function, items, *arguments, width=width))

    def total(
        self,
        function: Callable[..., Any],
        items: Sequence[Any],
        *arguments: Any,
        width: int,
        label: str = "",
    ) -> Any:
        """The sum of the results. A `label` asks for progress reports."""
        results = self.each(function, items, *arguments, width=width)
        return summed(track(results, label, len(items)) if label else results)
