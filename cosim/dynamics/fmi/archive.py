"""What an FMU's archive holds: its description, and its code for this machine."""

from __future__ import annotations

import hashlib
import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ...base import errors
from ...base.errors import InputError
from ...signals.series import PathLike
from .units import DeclaredUnits


class FMUFile:
    def __init__(self, path: PathLike) -> None:
        try:
            import fmpy
        except ImportError:
            raise InputError('An FMU needs FMPy. Install cosim with the extra "fmu", or: pip install fmpy') from None
        self.path = Path(path).expanduser().resolve()
        if not self.path.is_file():
            raise InputError(f"Cannot read {path}: there is no such file.")
        try:
            self.description: Any = fmpy.read_model_description(str(self.path))
            with zipfile.ZipFile(self.path) as archive:
                members, root = archive.namelist(), ElementTree.fromstring(archive.read("modelDescription.xml"))
        except Exception as error:
            raise InputError(f"Cannot read {path} as an FMU: {error}") from None
        interface = self.description.coSimulation
        if interface is None or self.description.fmiVersion.startswith("1"):
            raise InputError(f"{path} is not a co-simulation FMU of FMI 2 or 3. Export it as one.")
        self.is_fmi2 = self.description.fmiVersion.startswith("2")
        self.units = DeclaredUnits(root)

        # fmpy.supported_platforms overlooks aarch64-linux, and takes the two kinds of Mac for one.
        platforms = [fmpy.platform_tuple, *[fmpy.platform] * self.is_fmi2]
        libraries = [f"binaries/{name}/{interface.modelIdentifier}{fmpy.sharedLibraryExtension}" for name in platforms]
        present = [name for name in libraries if name in members]
        if not present:
            others = {name.split("/")[1] for name in members if name.startswith("binaries/") and name.count("/") > 1}
            raise InputError(
                f"{path} has no code for {platforms[-1]}, only for: {errors.listing(sorted(others)) or 'nothing'}. "
                f"It lacks {libraries[-1]}."
            )
        self.library = present[0]

    def declared_step(self) -> float | None:
        """The step that the FMU takes internally, or else the one that it recommends."""
        steps = (
            self.description.coSimulation.fixedInternalStepSize,
            getattr(self.description.defaultExperiment, "stepSize", None),
        )
        return next((float(step) for step in steps if step is not None and float(step) > 0), None)

    def digest(self) -> str:
        """Of the contents, so that moving the file or packing it again changes nothing."""
        digest = hashlib.sha256()
        with zipfile.ZipFile(self.path) as archive:
            for name in sorted(name for name in archive.namelist() if not name.endswith("/")):
                digest.update(name.encode() + hashlib.sha256(archive.read(name)).digest())
        return digest.hexdigest()


_NOT_NUMBERS = ("String", "Binary", "Clock")


class FMUVariable:
    """One of FMPy's variables. ``constants`` are the user's start values, some of which may size an array."""

    def __init__(self, declared: Any, fmi2: bool, constants: Mapping[str, Any]) -> None:
        self.name, self.type, self._reference = declared.name, declared.type, [declared.valueReference]
        self.causality, self._start = declared.causality, declared.start
        self.is_number, self.is_array = self.type not in _NOT_NUMBERS, bool(declared.dimensions)
        self.is_real = self.type in ("Real", "Float64", "Float32")
        self.is_input = self.is_number and (
            self.causality == "input" or (self.causality, declared.variability) == ("parameter", "tunable")
        )
        self.has_start = self.causality == "input" or (
            declared.variability != "constant" and declared.initial in ("exact", "approx")
        )
        self._access, self._items = self.type, {}
        if self.type == "Enumeration":
            self._access = "Integer" if fmi2 else "Int64"
            self._items = {item.name: int(item.value) for item in declared.declaredType.items}
        self.shape = tuple(
            int(size.start) if size.start is not None else _length(size.variable, constants)
            for size in declared.dimensions
        )

    @property
    def start(self) -> Any:
        """The declared start value of a number, or zero."""
        words = str(self._start or 0).replace("true", "1").replace("false", "0").split()
        return np.resize(np.array(words, float), math.prod(self.shape)) if self.is_array else float(words[0])

    def read(self, instance: Any) -> Any:
        """A number, or the entries of an array row by row."""
        get = getattr(instance, "get" + self._access)
        if self.is_array:
            return np.array(get(self._reference, math.prod(self.shape)), float)
        return float(get(self._reference)[0])

    def write(self, instance: Any, value: Any) -> None:
        getattr(instance, "set" + self._access)(self._reference, self.encode(value))

    def encode(self, value: Any) -> list[Any]:
        """The entries as the FMU takes them. One value fills an array."""
        entries, size = np.array(value, object), math.prod(self.shape)
        if entries.size not in (1, size) or (entries.ndim > 1 and self.is_array and entries.shape != self.shape):
            raise InputError(f"The FMU's {self.name!r} has the shape {self.shape}, not {entries.shape}.")
        return [self._entry(entry) for entry in entries.ravel()] * (size if entries.size == 1 else 1)

    def _entry(self, value: Any) -> Any:
        what = f"The FMU's {self.type} {self.name!r}"
        if self.type == "Clock":
            raise InputError(f"{what} cannot be set.")
        if self.type == "String":
            return errors.instance(what, value, str, "text")
        if self.type == "Binary":
            return errors.instance(what, value, bytes, "bytes")
        if self._items and isinstance(value, str):
            errors.choice(f"value of {self.name}", value, self._items)
            return self._items[value]
        number = float(value) if isinstance(value, bool | np.bool_) else errors.finite(what, value)
        if self.is_real:
            return number
        whole = int(value) if isinstance(value, int | np.integer) else round(number)
        if self.type == "Boolean":
            return whole != 0
        if self._items and whole not in self._items.values():
            valid = errors.listing([f"{item} ({name})" for name, item in self._items.items()])
            raise InputError(f"{what} has no value {whole}, only {valid}.")
        # ctypes would wrap it around in silence.
        limits = np.iinfo("int32" if self._access == "Integer" else self._access.lower())
        if not limits.min <= whole <= limits.max:
            raise InputError(f"{what} holds {limits.min} to {limits.max}, not {whole}.")
        return whole


def _length(parameter: Any, constants: Mapping[str, Any]) -> int:
    """FMPy may have resolved the dimension to the parameter, while the user names one of its aliases."""
    names = [parameter.name, *(alias.name for alias in getattr(parameter, "aliases", ()))]
    given = next((constants[name] for name in names if name in constants), int(parameter.start))
    return errors.count(
        f"The size {parameter.name!r}", int(given) if isinstance(given, float) and given.is_integer() else given, 0
    )
