"""Lets the runs of a sweep that differ only in their seed share one scenario.

Building an MPC takes longer than a short run of it. But a run must not depend on the runs that its worker made before,
so a scenario is kept only if all of these hold:

- Its function does not get the run's seed.
- It holds only data and the library's own descriptions, which no run changes. A user's plant object, task, estimator or
  signal function may have a state, so a scenario with any of these is built for each run.
- The builds for its first two seeds have the same `identity`. A function that draws random numbers or counts its calls
  fails this test.

Shared or not, runs with the same settings have a `SetUpMemo` in common, which keeps their machine code.
Nothing is kept from one sweep for the next, since a global variable or a file may have changed in between.
"""

from __future__ import annotations

import contextlib
import pickle
from collections.abc import Mapping
from numbers import Number
from pathlib import PurePath
from typing import Any

import cloudpickle
import numpy as np
import xarray as xr

from ...base.memo import SetUpMemo
from ...signals.signal import Signal
from ..cases import Case
from ..folder import identity
from ..folder.digest import is_library, is_ours
from ..scenario import Scenario


class ScenarioCache:
    """Runs the cases of one process, and keeps the latest scenario. The seeds of a sweep come one after another."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        # The sweep and the settings of the latest case, and how many times in a row they have been built.
        self._key: tuple[bytes, bytes] | None = None
        self._builds = 0
        # The identity of the first build, if it may be shared.
        self._record: identity.Record | None = None
        # The latest build that may be shared, and the pickle of its metrics.
        self._scenario: Scenario | None = None
        self._metrics = b""
        self._memo = SetUpMemo()

    def run(self, packed: bytes, case: Case, solver: str | None) -> xr.Dataset:
        """Simulate a case, with ``solver`` if that is given. ``packed`` is the sweep's pickled `ScenarioFactory`."""
        scenario = self._scenario_of(packed, case, solver)
        plans: dict[str, Any] = {"plans": True} if case.plans else {}
        with self._memo.in_use(self._is_shared):
            return scenario.run(seed=case.seed, progress=False, out=None, **plans)

    @property
    def _is_shared(self) -> bool:
        return self._scenario is not None and self._builds >= 2

    def _scenario_of(self, packed: bytes, case: Case, solver: str | None) -> Scenario:
        key = None
        # Settings that cannot be pickled can be used in the caller's own process.
        with contextlib.suppress(Exception):
            key = (packed, cloudpickle.dumps(case.settings))
        if key is None or key != self._key:
            self.clear()
            self._key = key
        if self._scenario is not None and self._is_shared:
            # The metrics are the user's functions, so each run gets a copy that has never been called.
            return self._scenario._with(**pickle.loads(self._metrics))
        factory = pickle.loads(packed)
        scenario = factory.build(case.settings, case.seed)._with_solver(solver)
        self._builds += 1
        is_candidate = self._builds == 1 or self._scenario is not None
        self._scenario = None
        if key is not None and is_candidate and not factory.takes_seed(case.settings):
            # A scenario that cannot be examined or pickled can still be run.
            with contextlib.suppress(Exception):
                self._keep_if_shareable(scenario)
        return scenario

    def _keep_if_shareable(self, scenario: Scenario) -> None:
        options = dict(scenario.options)
        metrics = {"metrics": options.pop("metrics", None)}
        if _is_stateless([scenario.plant, scenario.controller, options]):
            record = identity.identify(scenario)
            self._record = self._record or record
            if record == self._record:
                self._metrics = cloudpickle.dumps(metrics)
                self._scenario = scenario


def _is_stateless(value: Any) -> bool:
    """Return whether a value is known to stay as it is during a run, and to call none of the user's code there."""
    if value is None or isinstance(value, str | Number | np.generic | range | PurePath | identity.TracedFunction):
        return True
    if isinstance(value, np.ndarray):
        return value.dtype != object
    if isinstance(value, Mapping):
        return all(map(_is_stateless, value.values()))
    if isinstance(value, list | tuple | set | frozenset):
        return all(map(_is_stateless, value))
    if isinstance(value, Signal):
        return getattr(value._source, "function", None) is None
    if is_ours(value):
        return _is_stateless(identity.arguments(value))
    # A SciPy distribution is sampled with the run's own generator.
    return hasattr(value, "ppf") and is_library(type(value).__module__)
