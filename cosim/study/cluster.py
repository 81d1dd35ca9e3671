"""Runs the cases of a sweep on Dask workers, which need no disk in common with the caller."""

from __future__ import annotations

import contextlib
import itertools
import logging
import os
import pickle
import sys
import threading
import types
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import xarray as xr

from ..modeling.errors import InputError
from .catalog import Recipe

# CasADi is not safe across threads, so a worker with several still runs one case at a time.
_ONE_AT_A_TIME = threading.Lock()
_IN_FLIGHT = 1000


class Case(NamedTuple):
    settings: dict[str, Any]
    seed: int


def pack(recipe: Recipe) -> bytes:
    """The scenario function, with the code of the user's own modules beside it."""
    source = getattr(sys.modules.get(getattr(recipe.function, "__module__", "")), "__file__", None)
    folder = Path(source).resolve().parent if source else Path.cwd()
    own = []
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        if file and name != "__main__" and name.partition(".")[0] != "cosim":
            path = Path(file).resolve()
            if path.is_relative_to(folder) and not {"site-packages", "dist-packages"} & set(path.parts):
                own += [] if name.partition(".")[0] in sys.stdlib_module_names else [module]
    own = [module for module in own if module.__name__ in sys.modules]
    try:
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        return cloudpickle.dumps(recipe)
    except Exception as error:
        raise InputError(f"The scenario {recipe.name} cannot be sent to the workers: {error}.") from None
    finally:
        for module in own:
            with contextlib.suppress(ValueError):
                cloudpickle.unregister_pickle_by_value(module)


def run_case(packed: bytes, case: Case, solver: str | None) -> xr.Dataset | str:
    """The run, or why there is none."""
    with _ONE_AT_A_TIME, warnings.catch_warnings(action="ignore"):
        try:
            return (
                pickle.loads(packed).build(case.settings).run(solver=solver, seed=case.seed, progress=False, out=None)
            )
        except Exception as error:
            return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def run_cases(
    packed: bytes,
    cases: list[Case],
    solver: str | None,
    scheduler: Any,
    workers: int | None,
    finished: Callable[[Case, xr.Dataset | str], None],
) -> None:
    from distributed import KilledWorker, as_completed

    with _client(scheduler, min(workers or _cores(), len(cases))) as client:
        waiting, running, done = iter(cases), {}, as_completed(loop=client.loop)

        def submit(some: Iterable[Case]) -> None:
            for case in some:
                future = client.submit(run_case, packed, case, solver, pure=False)
                running[future] = case
                done.add(future)

        try:
            submit(itertools.islice(waiting, _IN_FLIGHT))
            for future in done:
                try:
                    result = future.result()
                except KilledWorker:
                    result = "The case killed its worker several times, perhaps by running out of memory."
                except Exception as error:
                    raise OSError(
                        f"The cluster failed ({type(error).__name__}: {error}). Run again to go on."
                    ) from error
                finished(running.pop(future), result)
                future.release()
                submit(itertools.islice(waiting, 1))
        finally:
            for future in running:
                future.release()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def _client(scheduler: Any, workers: int) -> Iterator[Any]:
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
            LocalCluster(
                n_workers=workers, threads_per_worker=1, memory_limit=0, silence_logs=logging.CRITICAL, **local
            ) as cluster,
            Client(cluster, set_as_default=False) as client,
        ):
            yield client


@contextlib.contextmanager
def _without_main() -> Iterator[None]:
    """New processes import the main script, and would run it again if it has no guard. Workers need none of it."""
    main = sys.modules["__main__"]
    sys.modules["__main__"] = types.ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main
