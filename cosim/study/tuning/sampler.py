"""Chooses the settings to try, with Optuna's tree-structured Parzen estimator (TPE).

Trials are proposed in batches of a fixed size, from a fixed seed. So the proposals depend on the earlier results alone,
and not on the number of workers or on which run ends first. That is also how a tuning resumes: it starts again, makes
the same proposals, and finds their runs in its folder.
"""

from __future__ import annotations

import contextlib
import itertools
import math
import warnings
from collections.abc import Iterator
from typing import Any

from ...base.errors import InputError
from .space import Range, Space, rounded
from .trials import Trial

# The number of trials that run side by side. In a larger batch, each proposal would know fewer results.
BATCH = 4
# Above the inverse hyperbolic sine of any floating-point number.
_INFEASIBLE = 1000.0
# If the lists have no more combinations than this, the first trials try every one.
_FEW_COMBINATIONS = 24


class TrialSampler:
    """Proposes values from a ``space``. Each call of `propose` is followed by one of `learn`."""

    def __init__(self, space: Space, higher_is_better: bool) -> None:
        try:
            with warnings.catch_warnings():
                # In a notebook, Optuna's own progress bar asks for ipywidgets. That bar is never used.
                warnings.filterwarnings("ignore", "IProgress not found")
                import optuna
        except ImportError:
            raise InputError(
                'Tuning needs Optuna. Install cosim with the extra "tune", or: pip install optuna'
            ) from None
        self._space = space
        self._sign = -1 if higher_is_better else 1
        self._pending: list[Any] = []
        with _quiet_optuna():
            # A loop's settings interact, so they are modelled jointly. The constant liar spreads a batch out.
            sampler = optuna.samplers.TPESampler(seed=0, multivariate=True, constant_liar=True)
            self._study = optuna.create_study(sampler=sampler)
            for choices in _first_choices(space):
                self._study.enqueue_trial(choices)

    def propose(self, count: int) -> list[dict[str, Any]]:
        """Return the values of the tuned settings for the next ``count`` trials."""
        proposals = []
        with _quiet_optuna():
            for _ in range(count):
                self._pending.append(self._study.ask())
                proposals.append({name: self._suggest(self._pending[-1], name) for name in self._space})
        return proposals

    def learn(self, trials: list[Trial]) -> None:
        """Take the results of the last proposals, in the same order."""
        with _quiet_optuna():
            for asked, trial in zip(self._pending, trials, strict=True):
                self._study.tell(asked, self._loss(trial))
        self._pending = []

    def _suggest(self, asked: Any, name: str) -> Any:
        values = self._space[name]
        if not isinstance(values, Range):
            # Optuna takes only plain values as choices, so it chooses an index.
            return values[asked.suggest_categorical(name, range(len(values)))]
        suggest = asked.suggest_int if isinstance(values.low, int) else asked.suggest_float
        return rounded(suggest(name, values.low, values.high, log=values.log), values)

    def _loss(self, trial: Trial) -> float:
        """Return a number that ranks a trial, since TPE uses only the order of the results.

        Feasible trials come first, by their score. Then come those that exceed a limit, by how far, and last the
        failed ones. Optuna would ignore a trial that is reported as failed, and keep trying an unstable region.
        """
        if trial.failure:
            return math.inf
        if not trial.is_feasible:
            return _INFEASIBLE + trial.excess
        return math.asinh(self._sign * trial.score)


def _first_choices(space: Space) -> list[dict[str, int]]:
    """The indices of the choices for the first trials, which try each choice. TPE alone may never get to one."""
    sizes = {name: len(values) for name, values in space.items() if not isinstance(values, Range)}
    if len(sizes) == len(space) and math.prod(sizes.values()) <= _FEW_COMBINATIONS:
        return [dict(zip(sizes, indices)) for indices in itertools.product(*map(range, sizes.values()))]
    return [{name: i % size for name, size in sizes.items()} for i in range(max(sizes.values(), default=0))]


@contextlib.contextmanager
def _quiet_optuna() -> Iterator[None]:
    """Silence Optuna's log line for each trial, and its warnings of experimental options."""
    import optuna

    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore", category=optuna.exceptions.ExperimentalWarning):
            yield
    finally:
        optuna.logging.set_verbosity(verbosity)
