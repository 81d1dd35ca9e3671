"""`Schedule`, the open-loop controller for step tests and recorded inputs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...base import errors
from ...base.errors import InputError
from ...signals.signal import Signal, Signals, as_signal
from .base import Periodic, Surroundings


@dataclass(frozen=True, eq=False)
class Schedule(Periodic):
    """An open-loop controller, which writes given values whatever the plant does.

    Parameters
    ----------
    values : dict
        A number or a `Signal` for each name, read once in each period. A vector takes one for all entries, or a list.
    period : float
        The time between its jobs.
    name : str, optional
        The process's name in ``latency=``, ``overrun=`` and ``job_task``. The default is ``schedule``.
    priority : int
        On shared processors, a higher one pre-empts a lower. Among equals, the shorter period does.

    Raises
    ------
    InputError
        If there is no value, or one is neither a number nor a signal.

    Examples
    --------
    A step test. One time constant after the step, a lag has gone 1 − 1/e of its way.

    >>> lag = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u - v.x})
    >>> step = cosim.Schedule({"u": cosim.Signal([0, 1], [0, 1])}, period=1)
    >>> cosim.simulate(lag, step, until=2).y.sel(output="x").round(3).values.tolist()
    [0.0, 0.0, 0.632]
    """

    values: Mapping[str, Any]

    def __post_init__(self) -> None:
        super().__post_init__()
        if not errors.mapping("A schedule", self.values):
            raise InputError("A schedule needs at least one value.")
        signals: dict[str, Signal] = {}
        for name, value in self.values.items():
            errors.label("a written value", name)
            is_vector = isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1)
            entries = {f"{name}[{i}]": entry for i, entry in enumerate(value)} if is_vector else {name: value}
            signals |= {label: as_signal(f"The schedule of {label!r}", entry) for label, entry in entries.items()}
        object.__setattr__(self, "values", signals)

    @property
    def _written(self) -> Sequence[str]:
        return list(self.values)

    @property
    def _signals(self) -> Mapping[str, Signal]:
        return self.values

    def _start(self, surroundings: Surroundings) -> Signals:
        return Signals(self._signals, surroundings.time_units, surroundings.seed)

    def _step(self, state: Signals, time: float, values: Mapping[str, Any]) -> tuple[Signals, Mapping[str, Any]]:
        return state, dict(zip(state.names, state.now(time).tolist()))
