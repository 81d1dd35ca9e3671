"""A co-simulation FMU of FMI 2 or 3 as a plant, through FMPy."""

from __future__ import annotations

import contextlib
import math
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ...base import errors
from ...base.errors import InputError
from ...base.units import is_time_unit, seconds
from ...signals.series import PathLike
from ...signals.signal import Signal
from .archive import FMUFile, FMUVariable
from .steps import FixedSteps, VariableSteps
from .units import SECOND, Conversion, parse


class _Unstated(str):
    """The standard's default unit of time, told apart from a caller's own "s"."""


_SECONDS = _Unstated("s")
# The standard's statuses. After Error an instance may still be freed, and after Fatal it may not be called at all.
_ERROR = 3
_FATAL = 4


class FMU:
    """A plant from an FMU file, whose variables are matched to the controller's model by name.

    Where both state a variable's unit, values are converted. An FMU holds compiled code, which runs with your
    rights: use only those that you trust.

    Parameters
    ----------
    outputs
        The variables to record. By default, all numbers that the FMU declares as outputs.
    parameters
        By variable, a start value in the FMU's unit, or a `Signal` that is set before every step.
    time_units
        The FMU's own unit of time. By default, the one that it declares, or else seconds. Durations are
        converted from the model's.
    max_step
        The longest step to ask of the FMU, in its own unit. An FMU that cannot vary its step gets exactly this
        one, or by default the step that it declares.
    """

    def __init__(
        self,
        path: PathLike,
        *,
        outputs: Sequence[str] | None = None,
        parameters: Mapping[str, Any] | None = None,
        time_units: str = _SECONDS,
        max_step: float | None = None,
    ) -> None:
        self._max_step = None if max_step is None else errors.positive("max_step", max_step)
        self._file = file = FMUFile(path)
        given = errors.mapping("parameters", parameters)
        self.signals = {name: value for name, value in given.items() if isinstance(value, Signal)}
        self._constants = {name: value for name, value in given.items() if name not in self.signals}
        self._variables = {
            v.name: FMUVariable(v, file.is_fmi2, self._constants) for v in file.description.modelVariables
        }
        declared = (n for n, v in self._variables.items() if v.causality == "output" and v.is_number and all(v.shape))
        self._outputs = list(outputs or declared)
        self._check_names()
        self.time_units, self._time_scale = self._time_unit(time_units)
        self._stack: contextlib.ExitStack | None = None
        self._instance: Any = None
        self._worst_status = 0
        self._steps = self._fresh_steps()

    @property
    def inputs(self) -> dict[str, Any]:
        """The start value of each variable that a controller may write."""
        return {name: self._constants.get(name, v.start) for name, v in self._variables.items() if v.is_input}

    def _check_names(self) -> None:
        for name in [*self._outputs, *self._constants, *self.signals]:
            errors.choice("variable of the FMU", name, self._variables)
        for name in self._outputs:
            if not self._variables[name].is_number:
                raise InputError(f"The FMU's {name!r} is a {self._variables[name].type}. Only numbers are recorded.")
        for name, value in self._constants.items():
            if not self._variables[name].has_start:
                raise InputError(f"The FMU's {name!r} is a constant or is calculated, so it cannot be set.")
            self._variables[name].encode(value)
        for name in self.signals:
            if not self._variables[name].is_input:
                raise InputError(f"The FMU's {name!r} is no input or tunable parameter, so it cannot follow a signal.")

    def _time_unit(self, given: str) -> tuple[str, float]:
        """The unit of the durations that `advance` takes, and how many of it make one unit of the FMU's time."""
        units = self._file.units
        declared = next((units.of(name) for name, v in self._variables.items() if v.causality == "independent"), "")
        if not declared:
            return str(given), 1.0
        meaning = units.meaning(declared)
        if not isinstance(given, _Unstated):
            stated = parse(errors.label("the time unit", given))
            if meaning and stated and not math.isclose(meaning.factor, stated.factor):
                message = f"The FMU declares its time in {declared!r}, but runs in time_units={given!r}, as asked."
                warnings.warn(message, RuntimeWarning, stacklevel=3)
            return given, 1.0
        if meaning is None or meaning.powers != SECOND.powers:
            raise InputError(f"The FMU's time is in {declared!r}, which is no known unit of time. Give time_units=.")
        is_usual = is_time_unit(declared) and math.isclose(seconds(declared), meaning.factor)
        return (declared, 1.0) if is_usual else ("s", meaning.factor)

    def _fresh_steps(self) -> VariableSteps | FixedSteps:
        if self._file.description.coSimulation.canHandleVariableCommunicationStepSize:
            return VariableSteps(self._max_step)
        discrete = {name for name, variable in self._variables.items() if not variable.is_real}
        return FixedSteps(self._max_step or self._file.declared_step(), discrete)

    def _units(self, wanted: Mapping[str, str]) -> tuple[dict[str, str], dict[str, Conversion]]:
        """The unit that each connected variable is to be shown in, and the conversion to it from the FMU's."""
        units = self._file.units
        names = [name for name, v in self._variables.items() if name in self._outputs or v.is_input]
        return (
            {name: wanted.get(name) or units.of(name) for name in names},
            {name: units.conversion(name, wanted[name]) for name in names if name in wanted},
        )

    def fingerprint(self) -> dict[str, Any]:
        """What a sweep compares, to tell whether this is still the plant that made its runs."""
        return {
            "file": self._file.digest(),
            "parameters": self._constants | self.signals,
            "outputs": self._outputs,
            "time_units": self.time_units,
            "max_step": self._max_step,
        }

    def reset(self, inputs: Mapping[str, Any]) -> None:
        """Start a fresh instance at time zero."""
        import fmpy

        self.close()
        file, settable = self._file, [name for name, v in self._variables.items() if v.is_input]
        for name in inputs:
            errors.choice("input of the FMU", name, settable)
        self._stack, self._steps = contextlib.ExitStack(), self._fresh_steps()
        folder = self._stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        fmpy.extract(str(file.path), folder)
        # FMPy changes to the library's folder while it loads it, and stays there if that fails.
        with contextlib.chdir(Path.cwd()):
            self._instance = instance = fmpy.instantiate_fmu(
                folder, file.description, "CoSimulation", library_path=str(Path(folder, file.library))
            )
        self._stack.callback(self._call_unless, _FATAL, instance.freeInstance)
        with self._watching_status():
            self._initialise(inputs)
        self._stack.callback(self._call_unless, _ERROR, instance.terminate)

    def _initialise(self, inputs: Mapping[str, Any]) -> None:
        instance = self._instance
        values = {**self._constants, **inputs}
        structural, driven = (
            {name: values.pop(name) for name in list(values) if self._variables[name].causality == causality}
            for causality in ("structuralParameter", "input")
        )
        if structural:
            instance.enterConfigurationMode()
            self._set(structural)
            instance.exitConfigurationMode()
        if self._file.is_fmi2:
            instance.setupExperiment(startTime=0.0)
        self._set(values)
        instance.enterInitializationMode()
        self._set(driven)
        instance.exitInitializationMode()

    def advance(self, duration: float, inputs: Mapping[str, Any]) -> None:
        with self._watching_status():
            for time, length, values in self._steps.cover(duration / self._time_scale, inputs):
                self._set(values)
                result = self._instance.doStep(time, length)
                if result is not None and (result[1] or result[2]):
                    raise RuntimeError(f"the FMU stopped at its time {result[3]:g}")

    def outputs(self) -> dict[str, Any]:
        with self._watching_status():
            return {name: self._variables[name].read(self._instance) for name in self._outputs}

    def close(self) -> None:
        if self._stack is not None:
            self._stack.close()
        self._stack = self._instance = None
        self._worst_status = 0

    def _set(self, values: Mapping[str, Any]) -> None:
        for name, value in values.items():
            self._variables[name].write(self._instance, value)

    @contextlib.contextmanager
    def _watching_status(self) -> Iterator[None]:
        """Notes the status of a call that fails, since it decides which calls may follow."""
        from fmpy.fmi1 import FMICallException

        if self._worst_status == _FATAL:
            raise RuntimeError("the FMU has reported a fatal error, and must be reset")
        try:
            yield
        except FMICallException as error:
            self._worst_status = max(self._worst_status, min(error.status, _FATAL))
            raise

    def _call_unless(self, status: int, function: Callable[[], None]) -> None:
        """A call that ends the instance, unless that ``status`` forbids it. Its failure does not spoil the run."""
        if self._worst_status < status:
            with contextlib.suppress(Exception), self._watching_status():
                function()
