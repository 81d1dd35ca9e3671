"""The controllers of a run, and how their names join them to the plant and to each other."""

from __future__ import annotations

import difflib
import graphlib
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..base import errors
from ..base.errors import InputError
from ..dynamics.external import Interface
from ..dynamics.fmi.fmu import FMU
from ..modeling.variables import Layout, Var
from ..results.schema import MPC_PROCESSES, SETPOINT
from ..signals.signal import Signal
from .mpc import MPC, formulation
from .periodic.base import Periodic
from .periodic.pid import PID

Controller = MPC | Periodic
# What the predictive controller is called among the periodic ones, none of which can have an empty name.
THE_MPC = ""


def controllers(given: Any) -> list[Controller]:
    found = list(given) if isinstance(given, list | tuple) else [given]
    if not found:
        raise InputError("There is no controller. For an open loop, give a cosim.Schedule.")
    for controller in found:
        if not isinstance(controller, MPC | Periodic):
            raise InputError(
                f"The controller must be a cosim.MPC, PID, Schedule or Task, or a list of them, not {controller!r}."
            )
    if sum(isinstance(controller, MPC) for controller in found) > 1:
        raise InputError("A run has at most one cosim.MPC. Put the step of any other in a cosim.Task.")
    return found


class ControlStructure:
    """``periodic`` holds the other controllers by name. Those of the MPC's constants that they write become signals."""

    def __init__(self, given: Any) -> None:
        found = controllers(given)
        self._named = dict(zip(_names(found), found))
        self.periodic = {name: item for name, item in self._named.items() if isinstance(item, Periodic)}
        mpc = next((item for item in found if isinstance(item, MPC)), None)
        written = [name for item in self.periodic.values() for name in item._written]
        self.formulation = None if mpc is None else formulation(_with_signals(mpc, written))
        self.settings = None if self.formulation is None else self.formulation.settings
        self.model = None if self.settings is None else self.settings.model
        self.signals = {} if self.settings is None else self.settings.criteria.named_signals

    @property
    def tasks(self) -> list[str]:
        return [*MPC_PROCESSES, *self.periodic]

    @property
    def pids(self) -> list[PID]:
        return [item for item in self.periodic.values() if isinstance(item, PID)]

    def period(self, name: str) -> float:
        return self.periodic[name].period if name or self.settings is None else self.settings.period

    def interface(self, plant: Any) -> Interface:
        """For a plant without equations. Where no model gives an input's start and bounds, ``plant.inputs`` may."""
        model, listed = self.model, getattr(plant, "inputs", None) if self.periodic else None
        known = dict(listed) if isinstance(listed, Mapping) else {}
        if isinstance(plant, FMU) and self.periodic:
            names = [name for name in self._all_written() if name in known]
        else:
            names = list(known) or self._open_ends()
        known |= {} if self.settings is None else self.settings.mpc.model.inputs
        inputs = {name: var if isinstance(var := known.get(name, 0.0), Var) else Var(var) for name in names}
        layouts = () if model is None else (model.states, model.algebraics, model.outputs, model.inputs)
        units = {name: var.units for name, var in inputs.items() if var.units}
        units |= {name: layout.units[place.start] for layout in layouts for name, place in layout.slices.items()}
        return Interface(inputs, units, None if model is None else model.time_units)

    def _open_ends(self) -> list[str]:
        """The written names that no controller is known to read, which must be meant for the plant."""
        read = {*self.signals, *(name for item in self.periodic.values() for name in item._read or ())}
        return [name for name in self._all_written() if name not in read]

    def _all_written(self) -> list[str]:
        own = [] if self.model is None else list(self.model.inputs.slices)
        return list(dict.fromkeys([*own, *(name for item in self.periodic.values() for name in item._written)]))

    def writers(self, plant_inputs: Layout, inputs: Layout, outputs: Layout) -> dict[str, str]:
        """Who writes each scalar. Refuses what has no writer or two, and names that lead nowhere."""
        writers = dict.fromkeys([] if self.model is None else self.model.inputs.labels, THE_MPC)
        for task, item in self.periodic.items():
            for name in item._written:
                if name in outputs.slices or name in outputs.labels:
                    raise InputError(
                        f"{_who(task)} writes {name!r}, which is an output. Its set-point is {name + SETPOINT!r}."
                    )
                if name in inputs.vectors and isinstance(item, PID):
                    raise InputError(
                        f"{_who(task)} writes one number, so name an entry of {name!r}, such as '{name}[0]'."
                    )
                for label in scalars(name, inputs):
                    if label in writers:
                        raise InputError(
                            f"{label!r} has two writers: {_who(writers[label], False)} and {_who(task, False)}."
                        )
                    writers[label] = task
        self._check_ends(writers, plant_inputs.labels, outputs.labels)
        return writers

    def _check_ends(self, writers: Mapping[str, str], plant_inputs: Sequence[str], outputs: Sequence[str]) -> None:
        reads = {task: item._read for task, item in self.periodic.items()}
        for task, names in reads.items():
            for name in names or ():
                if name not in writers and name not in outputs:
                    hint = errors.unknown("output or written name", name, [*outputs, *writers])
                    raise InputError(f"{_who(task)} reads {name!r}, which has no writer. {hint}")
        useful = [
            *plant_inputs,
            *self.signals,
            *(name for names in reads.values() for name in names or () if name in writers),
        ]
        for name, task in writers.items():
            # A task may read anything, and may write a name only to have it recorded.
            if name not in useful and None not in reads.values():
                start = (
                    "The plant lacks an input of the model."
                    if task == THE_MPC
                    else f"{_who(task)} writes what nothing reads."
                )
                raise InputError(f"{start} {errors.unknown('input', name, useful)}")
        for name in plant_inputs:
            if name not in writers:
                start = "The model lacks" if not self.periodic else "No controller writes"
                raise InputError(f"{start} the plant's input {name!r}. If nothing sets it, make it a parameter.")
        free = [name for name in self._writable() if name not in writers]
        for name, task in writers.items():
            if name not in useful and (close := difflib.get_close_matches(name, free, 1, 0.75)):
                message = f"{_who(task)} writes {name!r}, which the MPC does not read. Did you mean {close[0]!r}?"
                warnings.warn(message, RuntimeWarning, stacklevel=6)

    def _writable(self) -> list[str]:
        mpc = None if self.settings is None else self.settings.mpc
        return [] if mpc is None else [*self.signals, *(mpc.model.parameters or ()), *(mpc.parameters or ())]

    def process_order(
        self, writers: Mapping[str, str], instant: Collection[str], drivers: Collection[str]
    ) -> list[str]:
        """The order in which the processes start within an instant. Those that are ``instant`` have no latency."""
        works_ahead = self.settings is not None and self.settings.works_ahead
        feedback = "update" if works_ahead else "nlp"
        if "estimator" in instant and feedback in instant:
            instant = {*instant, THE_MPC}
        order = []
        for name in self._order(writers, instant, drivers):
            order += ["estimator", "modifiers", feedback] if name == THE_MPC else [name]
        return [*order, "nlp"] if works_ahead else order

    def _order(self, writers: Mapping[str, str], instant: Collection[str], drivers: Collection[str]) -> list[str]:
        """The order within an instant: a writer that is ``instant`` before its readers, and otherwise slowest first.

        What a task reads is not known, so among equal periods the ``drivers`` of the plant go last.
        """
        feeds = {}
        for task, item in self._named.items():
            reads = self.signals if isinstance(item, MPC) else item._read or ()
            feeds[task] = {writers[name] for name in reads if name in writers and writers[name] in instant}
        sorter, order = graphlib.TopologicalSorter(feeds), []
        ready: list[str] = []
        try:
            sorter.prepare()
        except graphlib.CycleError as error:
            loop = " → ".join(_who(task, False) for task in error.args[1])
            raise InputError(f"These controllers form a loop of zero latency: {loop}. Give one a latency.") from None
        while sorter.is_active():
            ready += sorter.get_ready()
            order.append(
                min(ready, key=lambda task: (-self.period(task), task in drivers, list(self._named).index(task)))
            )
            ready.remove(order[-1])
            sorter.done(order[-1])
        return order

    def urgency(self) -> list[str]:
        """The processes in the order in which they pre-empt each other: by priority, then rate-monotonic."""
        period = self.period(THE_MPC) if self.settings else 0.0
        own = dict.fromkeys(MPC_PROCESSES, (0, period))
        keys = own | {task: (-item.priority, item.period) for task, item in self.periodic.items()}
        return sorted(["update", "estimator", *self.periodic, "modifiers", "nlp"], key=keys.__getitem__)


def scalars(name: str, inputs: Layout) -> list[str]:
    """The labels that a written name stands for."""
    return inputs.labels[inputs.slices[name]] if name in inputs.slices else [name]


def _who(task: str, capital: bool = True) -> str:
    text = "the MPC" if task == THE_MPC else f"the controller {task!r}"
    return text[0].upper() + text[1:] if capital else text


def _names(found: Sequence[Controller]) -> list[str]:
    given = [item.name for item in found if isinstance(item, Periodic) and item.name is not None]
    for name in given:
        if name in MPC_PROCESSES or given.count(name) > 1:
            reason = "is that of one of the MPC's processes" if name in MPC_PROCESSES else "is given to two controllers"
            raise InputError(f"The name {name!r} {reason}.")
    names: list[str] = []
    for item in found:
        if isinstance(item, MPC) or item.name is not None:
            names.append(THE_MPC if isinstance(item, MPC) else str(item.name))
            continue
        numbered = (item._default_name + f"_{i}" * (i > 1) for i in range(1, len(found) + 2))
        names.append(next(name for name in numbered if name not in (*names, *given)))
    return names


def _with_signals(mpc: MPC, written: Collection[str]) -> MPC:
    def signals(parameters: Mapping[str, Any] | None) -> dict[str, Signal]:
        chosen = {name: value for name, value in (parameters or {}).items() if name in written}
        return {
            name: Signal([0], [errors.finite(f"The parameter {name!r}, which a controller writes,", value)])
            for name, value in chosen.items()
            if not isinstance(value, Signal)
        }

    in_model, own = signals(mpc.model.parameters), signals(mpc.parameters)
    if not in_model and not own:
        return mpc
    return replace(mpc, model=mpc.model.with_parameters(**in_model), parameters={**(mpc.parameters or {}), **own})
