"""Workers on a dask.distributed cluster.

Everything on the cluster is the result of a task, never scattered data, so the scheduler can make
again whatever a lost worker held.
"""

import operator
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar

from mrop_plugin.core.errors import OptionError, ResourceError
from mrop_plugin.core.progress import track
from mrop_plugin.runtime.workers import Workers

_PATIENCE_SECONDS = 10


@dataclass(frozen=True)
class Cluster(Workers):
    """Runs the workers' tasks on a dask.distributed cluster.

    `threads` counts the whole cluster's; `memory` is the budget of each worker.
    """

    client: Any = None
    local: ClassVar[bool] = False

    def width(self, item_bytes: float) -> int:
        return self.threads

    def share(self, value: Any) -> Any:
        return self._submit(_Box(value).open)

    def each(
        self, function: Callable[..., Any], items: Sequence[Any], *arguments: Any, width: int
    ) -> Iterator[Any]:
        pending: deque[Any] = deque()
        for item in items:
            pending.append(self._submit(function, item, *arguments))
            if len(pending) > 2 * self.threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

    def hold(
        self, function: Callable[..., Any], items: Sequence[Any], *arguments: Any, width: int
    ) -> list[Any]:
        return [self._submit(function, item, *arguments) for item in items]

    def total(
        self,
        function: Callable[..., Any],
        items: Sequence[Any],
        *arguments: Any,
        width: int,
        label: str = "",
    ) -> Any:
        # In waves, each summed on the workers, so that unsummed results cannot pile up.
        step = 4 * self.threads
        waves = [items[start : start + step] for start in range(0, len(items), step)]
        total = None
        for wave in track(waves, label, len(waves)) if label else waves:
            parts = deque(self.hold(function, wave, *arguments, width=width))
            while len(parts) > 1:
                parts.append(
                    self._submit(operator.add, parts.popleft(), parts.popleft(), first=True)
                )
            total = parts[0].result() if total is None else total + parts[0].result()
        return total

    def _submit(self, function: Callable[..., Any], *arguments: Any, first: bool = False) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(function, *arguments, pure=False, priority=int(first))


class _Box:
    """Keeps Dask from searching a large argument for futures."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def open(self) -> Any:
        return self._value


@contextmanager
def connect(address: str, home: Workers) -> Iterator[Cluster]:
    try:
        from distributed import Client, KilledWorker
    except ImportError as error:
        raise OptionError(
            "--scheduler needs dask.distributed: install mrop-plugin with its extra 'distributed'."
        ) from error
    try:
        client = Client(address, timeout=_PATIENCE_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ResourceError(
            f"No Dask scheduler answers at {address}: start one, or leave out --scheduler."
        ) from error
    with client:
        try:
            client.wait_for_workers(1, timeout=_PATIENCE_SECONDS)
        except TimeoutError as error:
            raise ResourceError(
                f"The scheduler at {address} has no workers: start some."
            ) from error
        threads = client.nthreads()
        try:
            yield Cluster(sum(threads.values()), home.memory, home.threads, len(threads), client)
        except KilledWorker as error:
            raise ResourceError(
                "Workers keep dying on the same task, most likely for lack of memory: "
                "lower --memory, or give each worker more."
            ) from error
