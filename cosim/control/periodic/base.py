"""The interface between the timeline and a periodic controller.

The controller is immutable. It declares the names that it reads and writes, and the timeline keeps its state and passes
that to each job. The members start with an underscore because they are not for users.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from ...base import errors
from ...base.readable import Readable
from ...modeling.variables import Layout
from ...signals.signal import Signal
from .fresh import FreshStart


class Surroundings(NamedTuple):
    """What a controller may know at the start of a run.

    ``inputs`` has the initial values and bounds of the plant's inputs. For a cascade, ``loops`` maps the name of an
    inner loop's set-point to the output that this loop controls. ``fresh`` restores the state of users' functions.
    """

    inputs: Layout
    time_units: str
    seed: int
    loops: Mapping[str, str]
    fresh: FreshStart


@dataclass(frozen=True, eq=False, kw_only=True)
class Periodic(Readable, ABC):
    """A controller with one job in each ``period``. `Task` explains ``name`` and ``priority``."""

    period: float
    name: str | None = None
    priority: int = 0
    _is_user_code: ClassVar[bool] = False

    def __post_init__(self) -> None:
        errors.positive("period", self.period)
        errors.count("priority", self.priority, -(10**9))
        if self.name is not None:
            errors.label("a controller", self.name)

    @property
    @abstractmethod
    def _written(self) -> Sequence[str]:
        """The names that it writes."""

    @property
    def _read(self) -> Sequence[str] | None:
        """The names that it reads; None if it may read any."""
        return ()

    @property
    def _signals(self) -> Mapping[str, Signal]:
        """The signals that it follows."""
        return {}

    @property
    def _setpoints(self) -> Mapping[str, Signal | str]:
        """For each output that it controls, its set-point: a signal, or a name that another controller writes."""
        return {}

    @property
    def _initial(self) -> Mapping[str, float]:
        """The values of its written names before its first job, where it knows them."""
        return {}

    @property
    def _limits(self) -> Mapping[str, tuple[float, float]]:
        """The limits that it keeps its written names within."""
        return {}

    @property
    def _default_name(self) -> str:
        return type(self).__name__.lower()

    @abstractmethod
    def _start(self, surroundings: Surroundings) -> Any:
        """The state before the first job."""

    @abstractmethod
    def _step(self, state: Any, time: float, values: Mapping[str, Any]) -> tuple[Any, Mapping[str, Any]]:
        """The next state, and the values to write. The old state stays valid, in case the job is aborted."""
