"""One case of a study, and how it is sent to a worker and run there."""

from __future__ import annotations

import contextlib
import pickle
import signal
import sys
import threading
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import xarray as xr

from ..base.errors import InputError
from .catalog import Recipe
from .deaths import Tally

# CasADi is not safe across threads, so a worker with several still runs one case at a time.
ONE_AT_A_TIME = threading.Lock()
# One death may be the machine's fault.
_MOST_DEATHS = 2


class Case(NamedTuple):
    settings: dict[str, Any]
    seed: int
    plans: bool = False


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


def run_case(packed: bytes, case: Case, solver: str | None, tally: Tally | None = None) -> xr.Dataset | str:
    """The run, or why there is none. A case that is run on a worker has a ``tally``."""
    with ONE_AT_A_TIME, warnings.catch_warnings(action="ignore"):
        if tally and tally.deaths() >= _MOST_DEATHS:
            return f"The case killed its worker {_MOST_DEATHS} times, by a crash or by running out of memory."
        with tally.running() if tally else contextlib.nullcontext():
            try:
                scenario = pickle.loads(packed).build(case.settings, case.seed)
                plans = {"plans": True} if case.plans else {}
                return scenario.run(solver=solver, seed=case.seed, progress=False, out=None, **plans)
            except (Exception, SystemExit) as error:
                # In the caller's own process, a run turns SIGTERM into an exit.
                if tally is None and isinstance(error, SystemExit) and error.code == 128 + signal.SIGTERM:
                    raise
                return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
