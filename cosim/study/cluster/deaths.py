"""Which case was running when a worker died.

Dask blames every task that was assigned to the worker, the waiting ones too. So each case keeps a count on the
scheduler, which it raises when it starts and clears when it ends: only a death leaves it raised.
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
_MOST_UNEXPLAINED = 5


class DeathCounter:
    """The count of one case, as its worker sees it."""

    def __init__(self, sweep: str, index: int) -> None:
        self._keys = [sweep, str(index)]

    def deaths(self) -> int:
        return self._ask("get_metadata", default=0)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        self._ask("set_metadata", value=self.deaths() + 1)
        yield
        self._ask("set_metadata", value=0)

    def _ask(self, request: str, **arguments: Any) -> Any:
        from distributed import get_worker

        worker = get_worker()
        reply = getattr(worker.scheduler, request)(keys=self._keys, **arguments)
        return asyncio.run_coroutine_threadsafe(reply, worker.loop.asyncio_loop).result()


class DeathMonitor:
    """The caller's side, which ends a sweep that could otherwise wait or try again for ever."""

    def __init__(self, client: Any) -> None:
        self._client, self._name = client, f"cosim-sweep-{uuid.uuid4().hex}"
        self._finished: set[int] = set()
        self._blames: collections.Counter[tuple[int, int, int]] = collections.Counter()
        self._deserted_since: float | None = None

    def counter(self, index: int) -> DeathCounter:
        return DeathCounter(self._name, index)

    def finished(self, index: int) -> None:
        self._finished.add(index)
        self._deserted_since = None

    def blamed(self, index: int) -> None:
        """Dask has given up on a case. It may go again, unless workers die while no case starts or ends."""
        moment = (index, len(self._finished), sum(self._counts().values()))
        self._blames[moment] += 1
        if self._blames[moment] >= _MOST_UNEXPLAINED:
            raise OSError("The workers keep dying before they start a case. See their logs, and run again to go on.")

    def check_workers(self, describe: Callable[[int], str]) -> None:
        suspects = [] if self._client.nthreads() else [index for index, count in self._counts().items() if count]
        if not suspects:
            self._deserted_since = None
        elif self._deserted_since is None:
            self._deserted_since = time.monotonic()
        elif time.monotonic() - self._deserted_since > PATIENCE:
            raise OSError(
                f"The cluster has no workers left. They died while running "
                f"{errors.listing([describe(index) for index in suspects], 5)}. "
                "Start workers with a nanny, which restarts them, and run again to go on."
            )

    def close(self) -> None:
        if self._client.status == "running":
            with contextlib.suppress(OSError):
                self._client.set_metadata([self._name], {})

    def _counts(self) -> dict[int, int]:
        counts = self._client.get_metadata([self._name], {})
        return {int(index): count for index, count in counts.items() if int(index) not in self._finished}
