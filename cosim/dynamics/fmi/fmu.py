"""`FMU`: a co-simulation FMU of FMI 2 or 3 as a plant, run through FMPy.

A co-simulation FMU contains its own solver. The caller sets its inputs, asks it to advance by a communication step, and
reads its outputs. A run does that through `reset`, `advance`, `outputs` and `close`.
"""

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
from ...base.readable import ConstructorCall, Readable
from ...base.units import is_time_unit, seconds
from ...signals.series import PathLike
from ...signals.signal import Signal
from .archive import FMUFile, FMUVariable
from .steps import FixedSteps, VariableSteps
from .units import SECOND, Conversion, parse


class _Unstated(str):
    """The default of ``time_units``. It equals "s", but can be told from an "s" that the caller wrote."""


_SECONDS = _Unstated("s")
# Two status codes of the FMI standard. After Error an instance may still be freed. After Fatal it may not be called at
# all.
_ERROR = 3
_FATAL = 4


class FMU(Readable):
    """A plant from an FMU file, whose variables are matched to the controller's model by name.

    Where both state a variable's unit, values are converted. An FMU holds compiled code, which runs with your rights:
    use only those that you trust.

    Parameters
    ----------
    path : str or path
        A co-simulation FMU of FMI 2 or 3.
    outputs : list of str, optional
        The variables to record. By default, all numbers that the FMU declares as outputs.
    parameters : dict, optional
        By variable, a start value in the FMU's unit, or a `Signal` that is set before every step.
    time_units : str, optional
        The FMU's own unit of time. By default, the one that it declares, or else seconds. Durations are converted from
        the model's.
    max_step : float, optional
        The longest step to ask of the FMU, in its own unit. An FMU that cannot vary its step gets exactly this one, or
        by default the step that it declares.

    Raises
    ------
    InputError
        If FMPy is missing, the file is not such an FMU or has no code for this machine, or a name or a value does not
        fit its variables.

    Examples
    --------
    Pass it to `simulate` as the plant, or step it by hand. Here ``lag.fmu`` is dx/dt = u − x.

    >>> plant = cosim.FMU("lag.fmu", outputs=["x"])
    >>> plant.reset({"u": 1.0})
    >>> plant.advance(1.0, {"u": 1.0})
    >>> round(plant.outputs()["x"], 3)
    0.632
    >>> plant.close()
    >>> plant.fingerprint()["outputs"]
    ['x']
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
        """Check that each variable that the user named exists, and can be used in the way that was asked."""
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

    def _shown_as(self) -> ConstructorCall:
        return type(self), {
            "path": self._file.path,
            "outputs": self._outputs,
            "parameters": self._constants | self.signals,
            "time_units": self.time_units,
            "max_step": self._max_step,
        }

    def _time_unit(self, given: str) -> tuple[str, float]:
        """The unit of the durations that `advance` takes, and the length in that unit of one unit of the FMU's time."""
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
        """The object that divides durations into communication steps, starting at time zero."""
        if self._file.description.coSimulation.canHandleVariableCommunicationStepSize:
            return VariableSteps(self._max_step)
        discrete = {name for name, variable in self._variables.items() if not variable.is_real}
        return FixedSteps(self._max_step or self._file.declared_step(), discrete)

    def _units(self, wanted: Mapping[str, str]) -> tuple[dict[str, str], dict[str, Conversion]]:
        """The unit in which to show each input and output, and the conversions from the FMU's to the ``wanted``."""
        units = self._file.units
        names = [name for name, v in self._variables.items() if name in self._outputs or v.is_input]
        return (
            {name: wanted.get(name) or units.of(name) for name in names},
            {name: units.conversion(name, wanted[name]) for name in names if name in wanted},
        )

    def fingerprint(self) -> dict[str, Any]:
        """Identify this plant, so that a sweep can tell whether it is still the one that made its stored runs.

        Returns
        -------
        dict
            A hash of the file's contents, and the other arguments.
        """
        return {
            "file": self._file.digest(),
            "parameters": self._constants | self.signals,
            "outputs": self._outputs,
            "time_units": self.time_units,
            "max_step": self._max_step,
        }

    def reset(self, inputs: Mapping[str, Any]) -> None:
        """Start a fresh instance at time zero.

        Parameters
        ----------
        inputs : dict
            The initial value of some inputs, by name and in the FMU's units.

        Raises
        ------
        InputError
            If a name is not an input of the FMU.
        """
        import fmpy

        self.close()
        file = self._file
        settable = [name for name, v in self._variables.items() if v.is_input]
        for name in inputs:
            errors.choice("input of the FMU", name, settable)
        self._stack = contextlib.ExitStack()
        self._steps = self._fresh_steps()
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
        """Set the start values, each in the mode in which the FMI standard allows it."""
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
        """Advance the instance in time, with its inputs held.

        Parameters
        ----------
        duration : float
            The length of time, in ``time_units``.
        inputs : dict
            The value of some inputs, by name and in the FMU's units.

        Raises
        ------
        InputError
            If the FMU cannot vary its step, and this duration would need another.
        RuntimeError
            If the FMU ends the simulation itself, or has reported a fatal error.
        """
        with self._watching_status():
            for time, length, values in self._steps.cover(duration / self._time_scale, inputs):
                self._set(values)
                result = self._instance.doStep(time, length)
                # Only FMI 3 returns anything.
                if result is not None:
                    _, terminated, returned_early, reached = result
                    if terminated or returned_early:
                        raise RuntimeError(f"the FMU stopped at its time {reached:g}")

    def outputs(self) -> dict[str, Any]:
        """Read the outputs.

        Returns
        -------
        dict
            A number or a flat array for each output, in the FMU's units.
        """
        with self._watching_status():
            return {name: self._variables[name].read(self._instance) for name in self._outputs}

    def close(self) -> None:
        """End the instance and delete its temporary files. `reset` can start another."""
        if self._stack is not None:
            self._stack.close()
        self._stack = self._instance = None
        self._worst_status = 0

    def _set(self, values: Mapping[str, Any]) -> None:
        for name, value in values.items():
            self._variables[name].write(self._instance, value)

    @contextlib.contextmanager
    def _watching_status(self) -> Iterator[None]:
        """Record the status of a call that fails within the block, since it decides which calls may follow."""
        from fmpy.fmi1 import FMICallException

        if self._worst_status == _FATAL:
            raise RuntimeError("the FMU has reported a fatal error, and must be reset")
        try:
            yield
        except FMICallException as error:
            self._worst_status = max(self._worst_status, min(error.status, _FATAL))
            raise

    def _call_unless(self, status: int, function: Callable[[], None]) -> None:
        """Call a function that ends the instance, unless a status as bad as ``status`` has been reported.

        Its failure is ignored, since the run's results are complete by then.
        """
        if self._worst_status < status:
            with contextlib.suppress(Exception), self._watching_status():
                function()
