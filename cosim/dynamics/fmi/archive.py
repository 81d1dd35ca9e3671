"""The contents of an FMU file, which is a zip archive: its model description, its compiled code and its variables.

`FMUFile` checks that the file can run on this machine. `FMUVariable` reads and writes one variable of a running
instance, of any type and shape.
"""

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
    """A checked FMU file. ``description`` is FMPy's model description, and ``library`` the code's path in it."""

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
                members = archive.namelist()
                root = ElementTree.fromstring(archive.read("modelDescription.xml"))
        except Exception as error:
            raise InputError(f"Cannot read {path} as an FMU: {error}") from None
        interface = self.description.coSimulation
        if interface is None or self.description.fmiVersion.startswith("1"):
            raise InputError(f"{path} is not a co-simulation FMU of FMI 2 or 3. Export it as one.")
        self.is_fmi2 = self.description.fmiVersion.startswith("2")
        self.units = DeclaredUnits(root)

        # fmpy.supported_platforms is not used: it overlooks aarch64-linux, and confuses Intel and ARM Macs.
        platforms = [fmpy.platform_tuple]
        if self.is_fmi2:
            platforms.append(fmpy.platform)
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
        """A hash of the files in the archive. Moving the archive or zipping it again does not change it."""
        digest = hashlib.sha256()
        with zipfile.ZipFile(self.path) as archive:
            for name in sorted(name for name in archive.namelist() if not name.endswith("/")):
                digest.update(name.encode() + hashlib.sha256(archive.read(name)).digest())
        return digest.hexdigest()


_NOT_NUMBERS = ("String", "Binary", "Clock")


class FMUVariable:
    """One variable, from FMPy's description ``declared``.

    ``constants`` are the user's start values, some of which may set the size of an array. ``is_input`` says whether the
    variable can be written during a run, and ``has_start`` whether it can be given a start value.
    """

    def __init__(self, declared: Any, fmi2: bool, constants: Mapping[str, Any]) -> None:
        self.name = declared.name
        self.type = declared.type
        self._reference = [declared.valueReference]
        self.causality = declared.causality
        self._start = declared.start
        self.is_number = self.type not in _NOT_NUMBERS
        self.is_array = bool(declared.dimensions)
        self.is_real = self.type in ("Real", "Float64", "Float32")
        self.is_input = self.is_number and (
            self.causality == "input" or (self.causality, declared.variability) == ("parameter", "tunable")
        )
        self.has_start = self.causality == "input" or (
            declared.variability != "constant" and declared.initial in ("exact", "approx")
        )
        # `_access` completes the names of FMPy's methods, as in getReal. `_items` has an enumeration's values by name.
        self._access = self.type
        self._items = {}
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
        """The value in a running instance: a number, or the entries of an array row by row."""
        get = getattr(instance, "get" + self._access)
        if self.is_array:
            return np.array(get(self._reference, math.prod(self.shape)), float)
        return float(get(self._reference)[0])

    def write(self, instance: Any, value: Any) -> None:
        getattr(instance, "set" + self._access)(self._reference, self.encode(value))

    def encode(self, value: Any) -> list[Any]:
        """Check a value, and return its entries in the type that the FMU takes. A single value fills a whole array."""
        entries = np.array(value, object)
        size = math.prod(self.shape)
        if entries.size not in (1, size) or (entries.ndim > 1 and self.is_array and entries.shape != self.shape):
            raise InputError(f"The FMU's {self.name!r} has the shape {self.shape}, not {entries.shape}.")
        return [self._entry(entry) for entry in entries.ravel()] * (size if entries.size == 1 else 1)

    def _entry(self, value: Any) -> Any:
        """Check one entry, and convert it to the variable's type."""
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
        # ctypes would silently wrap an integer that is out of range.
        limits = np.iinfo("int32" if self._access == "Integer" else self._access.lower())
        if not limits.min <= whole <= limits.max:
            raise InputError(f"{what} holds {limits.min} to {limits.max}, not {whole}.")
        return whole


def _length(parameter: Any, constants: Mapping[str, Any]) -> int:
    """The size of an array's dimension that is set by a structural ``parameter``.

    The user's value may be given under any alias of that parameter.
    """
    names = [parameter.name, *(alias.name for alias in getattr(parameter, "aliases", ()))]
    given = next((constants[name] for name in names if name in constants), int(parameter.start))
    return errors.count(
        f"The size {parameter.name!r}", int(given) if isinstance(given, float) and given.is_integer() else given, 0
    )
