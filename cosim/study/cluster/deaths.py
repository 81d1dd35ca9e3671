"""Finds out which case was running when a Dask worker died.

Dask blames every task that was assigned to the worker, including those that were only waiting. So each case keeps a
counter in the scheduler's metadata. It increments the counter when it starts and resets it when it ends, so the counter
stays above zero only if its worker died meanwhile.
"""

from __future__ import annotations

import asyncio
import collections
import contextlib
import time
import uuid
from collections.abc import Callable, Iterator
from typing import Any

from ...base import errors

# How long a cluster whose last worker died in a case gets to replace it, in seconds.
PATIENCE = 60.0
# How often Dask may give up on a case, while no case starts or ends, before the sweep stops.
_MOST_UNEXPLAINED = 5


class DeathCounter:
    """The counter of case number ``index`` in the named sweep. It is used on the worker."""

    def __init__(self, sweep: str, index: int) -> None:
        self._keys = [sweep, str(index)]

    def deaths(self) -> int:
        """Return how many workers have died while running this case."""
        return self._ask("get_metadata", default=0)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Count a death in advance, and reset the counter if the block ends normally."""
        self._ask("set_metadata", value=self.deaths() + 1)
        yield
        self._ask("set_metadata", value=0)

    def _ask(self, request: str, **arguments: Any) -> Any:
        """Send a request about this counter to the scheduler, and wait for the reply."""
        from distributed import get_worker

        worker = get_worker()
        reply = getattr(worker.scheduler, request)(keys=self._keys, **arguments)
        return asyncio.run_coroutine_threadsafe(reply, worker.loop.asyncio_loop).result()


class DeathMonitor:
    """Watches the counters from the caller's side, and ends a sweep that would otherwise wait or retry for ever."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._name = f"cosim-sweep-{uuid.uuid4().hex}"
        self._finished: set[int] = set()
        self._blames: collections.Counter[tuple[int, int, int]] = collections.Counter()
        self._no_workers_since: float | None = None

    def counter(self, index: int) -> DeathCounter:
        return DeathCounter(self._name, index)

    def finished(self, index: int) -> None:
        self._finished.add(index)
        self._no_workers_since = None

    def blamed(self, index: int) -> None:
        """Note that Dask has given up on a case. Raise OSError if that keeps happening while no case starts or ends."""
        progress = (index, len(self._finished), sum(self._counts().values()))
        self._blames[progress] += 1
        if self._blames[progress] >= _MOST_UNEXPLAINED:
            raise OSError("The workers keep dying before they start a case. See their logs, and run again to go on.")

    def check_workers(self, describe: Callable[[int], str]) -> None:
        """Raise OSError if the last worker died in a case and none has come for `PATIENCE` seconds.

        ``describe`` gives the words for a case from its index.
        """
        suspects = [] if self._client.nthreads() else [index for index, count in self._counts().items() if count]
        if not suspects:
            self._no_workers_since = None
        elif self._no_workers_since is None:
            self._no_workers_since = time.monotonic()
        elif time.monotonic() - self._no_workers_since > PATIENCE:
            raise OSError(
                f"The cluster has no workers left. They died while running "
                f"{errors.listing([describe(index) for index in suspects], 5)}. "
                "Start workers with a nanny, which restarts them, and run again to go on."
            )

    def close(self) -> None:
        """Remove the sweep's counters from the scheduler."""
        if self._client.status == "running":
            with contextlib.suppress(OSError):
                self._client.set_metadata([self._name], {})

    def _counts(self) -> dict[int, int]:
        """Return the counter of each case that has started but not finished, by its index."""
        counts = self._client.get_metadata([self._name], {})
        return {int(index): count for index, count in counts.items() if int(index) not in self._finished}
