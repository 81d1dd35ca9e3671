"""A co-simulation FMU of FMI 2 or 3 as a plant, through FMPy."""

from __future__ import annotations

import contextlib
import math
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from . import errors
from .equations import split_parameters
from .errors import InputError
from .sources import PathLike

_TYPES = {"Real": float, "Float64": float, "Float32": float, "Boolean": bool}


class FMU:
    """A plant from an FMU file, whose variables are matched to the controller's model by name.

    An FMU holds compiled code, which runs with your rights: use only those that you trust.

    Parameters
    ----------
    outputs
        The variables to record. By default, all that the FMU declares as outputs.
    parameters
        By variable, a start value, or a `Signal` that is set before every step.
    time_units
        The FMU's own unit of time. Durations are converted from the model's.
    max_step
        The longest step to ask of the FMU, in its own unit.
    """

    def __init__(
        self,
        path: PathLike,
        *,
        outputs: Sequence[str] | None = None,
        parameters: Mapping[str, Any] | None = None,
        time_units: str = "s",
        max_step: float | None = None,
    ) -> None:
        try:
            import fmpy
        except ImportError:
            raise InputError('An FMU needs FMPy. Install cosim with the extra "fmu", or: pip install fmpy') from None
        self._path, self.time_units = Path(path).expanduser().resolve(), time_units
        self._max_step = math.inf if max_step is None else errors.positive("max_step", max_step)
        if not self._path.is_file():
            raise InputError(f"Cannot read {path}: there is no such file.")
        try:
            self._description = fmpy.read_model_description(str(self._path))
            platforms = fmpy.supported_platforms(str(self._path))
        except Exception as error:
            raise InputError(f"Cannot read {path} as an FMU: {error}") from None
        if self._description.coSimulation is None or self._description.fmiVersion.startswith("1"):
            raise InputError(f"{path} is not a co-simulation FMU of FMI 2 or 3. Export it as one.")
        if fmpy.platform not in platforms:
            raise InputError(
                f"{path} has no code for {fmpy.platform}, only for: {errors.listing(platforms) or 'nothing'}."
            )
        self._variables = {variable.name: variable for variable in self._description.modelVariables}
        self._outputs = list(outputs or (name for name, v in self._variables.items() if v.causality == "output"))
        self._constants, self.signals = split_parameters(parameters or {})
        for name in [*self._outputs, *self._constants, *self.signals]:
            errors.choice("variable of the FMU", name, self._variables)
        self._stack: contextlib.ExitStack | None = None
        self._instance: Any = None
        self._time = 0.0

    def reset(self, inputs: Mapping[str, Any]) -> None:
        """Start a fresh instance at time zero."""
        import fmpy

        self.close()
        settable = [name for name, v in self._variables.items() if v.causality == "input" or v.variability == "tunable"]
        for name in inputs:
            errors.choice("input of the FMU", name, settable)
        self._stack, self._time = contextlib.ExitStack(), 0.0
        folder = self._stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        fmpy.extract(str(self._path), folder)
        # FMPy changes to the library's folder while it loads it, and stays there if that fails.
        with contextlib.chdir(Path.cwd()):
            self._instance = instance = fmpy.instantiate_fmu(folder, self._description, "CoSimulation")
        self._stack.callback(instance.freeInstance)
        if self._description.fmiVersion.startswith("2"):
            instance.setupExperiment(startTime=0.0)
        self._set({**self._constants, **inputs})
        instance.enterInitializationMode()
        instance.exitInitializationMode()
        self._stack.callback(_quietly, instance.terminate)

    def advance(self, duration: float, inputs: Mapping[str, Any]) -> None:
        self._set(inputs)
        steps = max(math.ceil(duration / self._max_step - 1e-9), 1)
        for _ in range(steps):
            result = self._instance.doStep(self._time, duration / steps)
            if result is not None and (result[1] or result[2]):
                raise RuntimeError(f"the FMU stopped at its time {result[3]:g}")
            self._time += duration / steps

    def outputs(self) -> dict[str, float]:
        return {
            name: float(self._access("get", name)([self._variables[name].valueReference])[0]) for name in self._outputs
        }

    def close(self) -> None:
        if self._stack is not None:
            self._stack.close()
        self._stack = self._instance = None

    def _set(self, values: Mapping[str, Any]) -> None:
        for name, value in values.items():
            variable = self._variables[name]
            self._access("set", name)([variable.valueReference], [_TYPES.get(variable.type, round)(value)])

    def _access(self, verb: str, name: str) -> Any:
        variable = self._variables[name]
        if variable.type in ("String", "Binary", "Clock", "Enumeration") or variable.dimensions:
            raise InputError(f"The FMU's variable {name!r} is not a single number, so it cannot be used.")
        return getattr(self._instance, verb + variable.type)


def _quietly(action: Any) -> None:
    """An FMU that has failed refuses to terminate, and must still be freed."""
    with contextlib.suppress(Exception):
        action()
