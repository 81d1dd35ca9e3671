"""The one kind of controller that a run knows.

Before the run, a `Controller` declares the names that it reads and writes, and its processes. From those declarations
the run joins it to the others, and computes the order within an instant. It then calls `start`, and at the end
`add_to`. Everything in between happens in the controller's own processes, which meet the rest through the network.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

from ...base.arrays import Array
from ...control.periodic.fresh import FreshStart
from ...modeling.equations import Equations
from ...results.recorder import DatasetBuilder
from ...signals.signal import Signal
from ..conditions import Conditions
from ..network.network import Network, Wiring
from ..network.sensors import Reader, Sensor
from ..plant.process import PlantProcess
from ..record import RunRecord
from ..scheduling.order import ControllerStep
from ..scheduling.timing import ProcessSpec, Scheduler
from ..scoring.objective import Objective

_NONE: Mapping[str, Any] = MappingProxyType({})


class RunContext(NamedTuple):
    """The parts of a run that a controller's processes work with."""

    conditions: Conditions
    wiring: Wiring
    sensors: Sequence[Sensor]
    scheduler: Scheduler
    network: Network
    plant: PlantProcess
    record: RunRecord
    fresh: FreshStart


class Controller(ABC):
    """A controller in one run. Its attributes are its declarations, and most have a default that declares nothing."""

    # Its name in the run, which is empty for a lone MPC that has none, and what a message calls it.
    name: str
    title: str
    period: float
    processes: Sequence[ProcessSpec]
    # The names that it writes, and those of them that are planned trajectories.
    writes: Sequence[str]
    plans: Collection[str] = ()
    # The outputs and written names that it needs. None means that it may read any.
    reads: Sequence[str] | None = ()
    # Its signals. Another controller may write those that are ``writable``, which include its constants.
    signals: Mapping[str, Signal] = _NONE
    writable: Collection[str] = ()
    # Its model of the plant, whose inputs and outputs it uses by name. One with a model has samples of its own.
    model: Equations | None = None
    input_variables: Mapping[str, Any] = _NONE
    # The names of the estimates that it offers to tasks.
    estimates: Collection[str] = ()
    # Whether it is a user's function, which may read estimates and may write a name only to have it recorded.
    is_user_code = False
    # Whether it writes single numbers only, and whether it sends the later moves of its plan with each command.
    writes_scalars = False
    sends_plans = False
    # For a loop: each output's set-point, as a signal or a written name; and each input's start and limits.
    setpoints: Mapping[str, Signal | str] = _NONE
    initial: Mapping[str, float] = _NONE
    limits: Mapping[str, tuple[float, float]] = _NONE
    # For the dataset's attributes, and the number of decision variables for the progress display.
    about: Mapping[str, Any] = _NONE
    problem_size = 0

    def join(self, written: Collection[str]) -> None:  # noqa: B027
        """Learn which names the other controllers write."""

    @abstractmethod
    def reader(self, wiring: Wiring) -> Reader:
        """Which readings it needs, and how often."""

    @abstractmethod
    def steps(self, scheduler: Scheduler, wiring: Wiring) -> list[ControllerStep]:
        """Its work within an instant, in order."""

    def background(self) -> list[str]:
        """Its processes that start after all others of an instant."""
        return []

    def objective(self, written: Mapping[str, Signal]) -> Objective | None:
        """What it is judged by, if it has a cost of its own. ``written`` has the signals that controllers write."""
        return None

    def recorded_values(self, plans: bool) -> int:
        """About how many values of its own it records in each of its periods."""
        return 0

    @abstractmethod
    def start(self, run: RunContext) -> None:
        """Check what only the whole run can tell, and start the processes."""

    def add_to(self, builder: DatasetBuilder, signals: Array, cost: Mapping[str, Array], shares_samples: bool) -> None:  # noqa: B027
        """Add its own variables to the dataset.

        ``signals`` are the run's, along the plant's trajectory. ``cost`` has the variables of its part of the cost.
        If it ``shares_samples`` with the run, they go into the run's own tables. Otherwise they get its name in front.
        """
