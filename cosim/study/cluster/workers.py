"""Runs the cases of a study on Dask workers, which need no disk in common with the caller.

`Workers` is the caller's side. It pickles the scenario function once, with `pack`, and submits one task for each case.
On a worker, `run_case` builds and simulates the scenario and sends the dataset back.
"""

from __future__ import annotations

import asyncio
import contextlib
import itertools
import logging
import os
import queue
import signal
import sys
import types
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import cloudpickle
import xarray as xr

from ...base import errors
from ...base.errors import InputError
from ...solvers.solver import BACKENDS
from ..cases import CASADI_LOCK, Case
from ..catalog import ScenarioFactory
from .deaths import DeathCounter, DeathMonitor
from .reuse import ScenarioCache

# The most tasks that the scheduler is given at a time.
_IN_FLIGHT = 1000
# A case fails once this many workers have died while running it. A single death may be the machine's fault.
_MOST_DEATHS = 2
# The scenarios of the cases that run in this process. It is used under `CASADI_LOCK`.
_SCENARIOS = ScenarioCache()


class Workers(contextlib.ExitStack):
    """Runs batches of cases on one cluster, which is started or reached only when the first case needs it."""

    def __init__(self, factory: ScenarioFactory, solver: str | None, scheduler: Any, workers: int | None) -> None:
        super().__init__()
        if solver is not None:
            errors.choice("solver", solver, BACKENDS)
        self._count = _cores() if workers is None else errors.count("workers", workers)
        self._factory = factory
        self._solver = solver
        self._scheduler = scheduler
        self._packed = b""
        self._client: Any = None
        self.callback(_forget_scenario)

    def run(self, cases: list[Case], finished: Callable[[Case, xr.Dataset | str], None], later: int = 0) -> None:
        """Run the cases, and call ``finished`` with each case and its run or error message as they end.

        ``later`` is the size of the largest batch that may follow, so that a local cluster starts with enough workers.
        """
        self._packed = self._packed or pack(self._factory)
        if self._scheduler == "synchronous":
            for case in cases:
                finished(case, run_case(self._packed, case, self._solver))
            return
        if self._client is None:
            self._client = self.enter_context(_client(self._scheduler, min(self._count, max(len(cases), later))))
        _run_cases(self._client, self._packed, cases, self._solver, finished)


def _forget_scenario() -> None:
    with CASADI_LOCK:
        _SCENARIOS.clear()


def _run_cases(
    client: Any,
    packed: bytes,
    cases: list[Case],
    solver: str | None,
    finished: Callable[[Case, xr.Dataset | str], None],
) -> None:
    """Submit the cases to a Dask client and wait for them. A case whose worker was killed is submitted again."""
    from distributed import KilledWorker

    waiting = iter(range(len(cases)))
    monitor = DeathMonitor(client)
    # For each result that is being fetched, the index of its case and its Dask task.
    running: dict[Future[Any], tuple[int, Any]] = {}
    done: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()

    def submit(indices: Iterable[int]) -> None:
        for index in indices:
            task = client.submit(run_case, packed, cases[index], solver, monitor.counter(index), pure=False)
            # A result can be lost with its worker, and fetching it then blocks. So it is fetched on the client's event
            # loop, which leaves this thread free to notice that the workers are gone.
            fetch = asyncio.run_coroutine_threadsafe(_result(task), client.loop.asyncio_loop)
            running[fetch] = index, task
            fetch.add_done_callback(done.put)

    try:
        submit(itertools.islice(waiting, _IN_FLIGHT))
        while running:
            try:
                fetch = done.get(timeout=1)
            except queue.Empty:
                monitor.check_workers(lambda index: f"{cases[index].settings} with seed {cases[index].seed}")
                continue
            index, task = running.pop(fetch)
            task.release()
            try:
                result = fetch.result()
            except KilledWorker:
                monitor.blamed(index)
                submit([index])
                continue
            except Exception as error:
                raise OSError(f"The cluster failed ({type(error).__name__}: {error}). Run again to go on.") from error
            monitor.finished(index)
            finished(cases[index], result)
            submit(itertools.islice(waiting, 1))
    finally:
        for fetch, (_, task) in running.items():
            fetch.cancel()
            task.release()
        monitor.close()


async def _result(task: Any) -> Any:
    return await task


def _cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def _client(scheduler: Any, workers: int) -> Iterator[Any]:
    """Yield a Dask client: the one given, one for a scheduler's address, or one for a new local cluster."""
    import dask
    from distributed import Client, LocalCluster

    if isinstance(scheduler, Client):
        yield scheduler
    elif scheduler is not None:
        try:
            client = Client(scheduler, timeout=10, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"Cannot reach a Dask scheduler at {scheduler!r}: {error}") from None
        with client:
            if not client.nthreads():
                logging.getLogger("cosim").warning("The scheduler has no workers yet. The sweep waits for them.")
            yield client
    else:
        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
        with (
            _without_main(),
            # Dask's sampling profiler feeds only its dashboard, and takes processor time from the runs.
            dask.config.set({"distributed.worker.profile.enabled": False}),
            LocalCluster(
                n_workers=workers, threads_per_worker=1, memory_limit=0, silence_logs=logging.CRITICAL, **local
            ) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            yield client


@contextlib.contextmanager
def _without_main() -> Iterator[None]:
    """Hide the main script while workers start. They would import it, and run it again if it has no main guard."""
    main = sys.modules["__main__"]
    sys.modules["__main__"] = types.ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


def pack(factory: ScenarioFactory) -> bytes:
    """Pickle the scenario function, together with the code of the user's modules in its folder or below.

    The workers may be on other machines, where those modules cannot be imported. The result ends in a random
    tag, which unpickling ignores, so that a worker can tell one sweep from the next.
    """
    source = getattr(sys.modules.get(getattr(factory.function, "__module__", "")), "__file__", None)
    folder = Path(source).resolve().parent if source else Path.cwd()
    own = []
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        package = name.partition(".")[0]
        if not file or package in ("__main__", "cosim") or package in sys.stdlib_module_names:
            continue
        # Most modules are installed ones, which shows without the time that resolving their paths takes.
        if not _is_installed(Path(file)):
            path = Path(file).resolve()
            if path.is_relative_to(folder) and not _is_installed(path):
                own.append(module)
    own = [module for module in own if module.__name__ in sys.modules]
    try:
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        return cloudpickle.dumps(factory) + uuid.uuid4().bytes
    except Exception as error:
        raise InputError(f"The scenario {factory.name} cannot be sent to the workers: {error}.") from None
    finally:
        for module in own:
            with contextlib.suppress(ValueError):
                cloudpickle.unregister_pickle_by_value(module)


def _is_installed(path: Path) -> bool:
    return "site-packages" in path.parts or "dist-packages" in path.parts


def run_case(packed: bytes, case: Case, solver: str | None, counter: DeathCounter | None = None) -> xr.Dataset | str:
    """Build and simulate one case, and return its run or else an error message.

    ``packed`` comes from `pack`. ``counter`` counts the workers that this case has killed, and is None in the caller's
    own process.
    """
    with CASADI_LOCK, warnings.catch_warnings(action="ignore"):
        if counter and counter.deaths() >= _MOST_DEATHS:
            return f"The case killed its worker {_MOST_DEATHS} times, by a crash or by running out of memory."
        with counter.running() if counter else contextlib.nullcontext():
            try:
                return _SCENARIOS.run(packed, case, solver)
            except (Exception, SystemExit) as error:
                # In the caller's own process, a run turns SIGTERM into an exit, which must end the whole sweep.
                if counter is None and isinstance(error, SystemExit) and error.code == 128 + signal.SIGTERM:
                    raise
                return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
