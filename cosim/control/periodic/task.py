"""`Task`, which makes a user's function a periodic controller."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from ...base import errors
from ...base.errors import InputError, NumericalError
from .base import Periodic, Surroundings
from .fresh import CHANGES, changes_to_pickle

Function = Callable[[float, dict[str, Any]], Mapping[str, Any]]


@dataclass(frozen=True, eq=False)
class Task(Periodic):
    """A controller of your own, called once in each period.

    A job that raises, or returns NaN or a name that is not in ``writes``, has failed: nothing is written, and the
    run goes on. A name that it leaves out keeps its value.

    Parameters
    ----------
    function : callable
        ``function(time, values)`` returns a dict by name. ``values`` holds the latest reading of each output and
        the latest value of each written name, NaN before the first. State that the function or its object keeps
        starts afresh in each run.
    writes : list of str
        Inputs of the plant, set-points of a `PID`, parameters of an `MPC`, its set-points as ``"NAME setpoint"``,
        or names for other tasks to read.
    reads : list of str, optional
        The names that ``values`` holds. The task then runs after those of their writers that have no latency. Here it
        may also name an MPC's latest estimate, as ``"T estimate"``, ``"T disturbance"`` or ``"boiler.T estimate"``.
    period : float
        The time between its jobs.
    name : str, optional
        The process's name in ``latency=``, ``overrun=`` and ``job_task``. The default is ``task``.
    priority : int
        On shared processors, a higher one pre-empts a lower. Among equals, the shorter period does.

    Raises
    ------
    InputError
        If the function cannot be called, or ``writes`` or ``reads`` is no list of names.

    Examples
    --------
    Each move closes half of the distance to 8.

    >>> store = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, step=lambda v: {"x": v.x + v.u}, period=1)
    >>> halve = cosim.Task(lambda time, values: {"u": (8 - values["x"]) / 2}, period=1, writes=["u"])
    >>> cosim.simulate(store, halve, until=3).y.sel(output="x").values.tolist()
    [0.0, 4.0, 6.0, 7.0]
    """

    function: Function
    _: KW_ONLY
    writes: Sequence[str]
    reads: Sequence[str] | None = None
    _is_user_code = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.function) or isinstance(self.function, type):
            raise InputError(f"A task needs a function of time and values, not {self.function!r}.")
        if not isinstance(self.writes, list | tuple):
            raise InputError(f"writes must be a list of names, such as ['valve'], not {self.writes!r}.")
        object.__setattr__(self, "writes", tuple(errors.label("a written value", name) for name in self.writes))
        if self.reads is not None:
            if not isinstance(self.reads, list | tuple):
                raise InputError(f"reads must be a list of names, such as ['level'], not {self.reads!r}.")
            object.__setattr__(self, "reads", tuple(errors.label("a value that is read", name) for name in self.reads))

    def __getstate__(self) -> tuple[dict[str, Any], Any]:
        """Pickle what the last run changed in the function's state too, so that another process can undo it."""
        return vars(self), changes_to_pickle(self.function)

    def __setstate__(self, state: tuple[dict[str, Any], Any]) -> None:
        vars(self).update(state[0])
        for function, changes in state[1].items():
            CHANGES.setdefault(function, changes)

    @property
    def _written(self) -> Sequence[str]:
        return self.writes

    @property
    def _read(self) -> Sequence[str] | None:
        return self.reads

    def _start(self, surroundings: Surroundings) -> Function:
        return surroundings.fresh.function(self.function)

    def _step(self, state: Function, time: float, values: Mapping[str, Any]) -> tuple[Function, Mapping[str, Any]]:
        try:
            return state, state(time, dict(values))
        except Exception as error:
            raise NumericalError(f"it raised {type(error).__name__}: {str(error).rstrip('.')}") from error
