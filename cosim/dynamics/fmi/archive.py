"""What an FMU's archive holds: its description, and its code for this machine."""

from __future__ import annotations

import hashlib
import zipfile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from ...base import errors
from ...base.errors import InputError
from ...signals.series import PathLike
from .declared_units import DeclaredUnits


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
