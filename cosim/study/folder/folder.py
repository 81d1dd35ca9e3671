"""The folder of a sweep: which study it holds, and who may write to it.

``study.json`` has these entries:

- ``scenario``, ``settings`` and ``solver``: the scenario function's name, the settings that are not swept, and the
  solver.
- ``grid`` and ``seeds``: the values that have been swept.
- ``tuning``: true in the folder of a tuning, whose ``grid`` has only the choices and the ends of the ranges.
- ``identity``: for each case, the hashes of its scenario (see `identity`), written before the case's first run is.
- ``revision`` and ``older``: the revision of cosim's results, and the runs that were made under an earlier one.

A later sweep must agree with all of that, but may add values and seeds or leave some out.
"""

from __future__ import annotations

import contextlib
import errno
import functools
import itertools
import json
import logging
import math
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import locket

from ...base.errors import InputError
from ...results import files
from ...results.recorder import to_json
from ...results.schema import FORMAT_VERSION
from ..cases import CASADI_LOCK, Case
from ..catalog import ScenarioFactory
from ..scenario import Scenario
from . import identity, released
from .manifest import CHANGED_IN, MANIFEST, REVISION, SUMMARY, canonical, read_manifest, run_file

# A resumed sweep builds each recorded case again, which takes time. So beyond the first limit a case is recorded only
# if one of its settings has a value that no recorded case has, and beyond the second limit none is.
_ALL_RECORDED = 200
_MOST_RECORDED = 500
_CHANGED = "the scenario's plant, controller or conditions have changed"


class StudyFolder(contextlib.ExitStack):
    """A study's folder, opened for writing.

    As a context manager, it holds the folder's lock. Call `register` before storing or looking up any run.
    """

    def __init__(
        self, path: files.PathLike, factory: ScenarioFactory, solver: str | None, is_tuning: bool = False
    ) -> None:
        super().__init__()
        self._is_tuning = is_tuning
        self.path = Path(path).expanduser()
        self._factory = factory
        self._solver = solver
        self._manifest = files.check_writable(self.path / MANIFEST)
        self._study: dict[str, Any] = {}

    def __enter__(self) -> StudyFolder:
        """Take the lock. The operating system releases it when the process ends, even by a crash."""
        try:
            self.enter_context(locket.lock_file(str(self.path.resolve() / ".lock"), timeout=0))
        except locket.LockError:
            raise InputError(
                f"Another sweep or search is writing to {self.path}. Wait for it to end, or choose another folder."
            ) from None
        except OSError as error:
            if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
                raise InputError(f"Cannot lock {self.path}: {error.strerror}.") from None
            logging.getLogger("cosim").warning("%s cannot be locked. Run only one sweep at a time there.", self.path)
        return self

    def file(self, case: Case) -> Path:
        """Return the path at which the run of a case is stored."""
        return self.path / run_file(self._swept(case), case.seed)

    def earlier_axes(self) -> tuple[dict[str, list[Any]], list[int]]:
        """Return the swept values and the seeds of the study that is already here, in their JSON form."""
        earlier = self._earlier() or {"grid": {}, "seeds": []}
        return earlier["grid"], earlier["seeds"]

    def add_values(self, name: str, values: Iterable[float]) -> None:
        """Add numbers to the values of the swept setting ``name``, before their runs are made."""
        known = self._study["grid"][name]
        new = [value for value in dict.fromkeys(map(canonical, values)) if value not in known]
        if new:
            self._study["grid"][name] = sorted(known + new, key=lambda v: v if isinstance(v, float) else math.inf)
            self._write()

    def register(self, example: Case, built: Scenario, grid: Mapping[str, list[Any]], seeds: list[int]) -> None:
        """Write ``study.json``, after checking that any study that is already here is the same one.

        ``example`` is any case of the sweep, and ``built`` is its scenario. ``grid`` has the values of each swept
        setting. Raises `InputError` if the folder holds a different study.
        """
        earlier = self._earlier()
        if earlier is not None:
            if earlier.get("tuning", False) != self._is_tuning:
                raise self._refusal("it is not a tuning" if self._is_tuning else "it is a tuning")
            # No new setting may be swept, and each one that was swept must still exist.
            if not set(grid) <= set(earlier["grid"]) <= set(example.settings):
                verb = "tunes" if self._is_tuning else "sweeps"
                raise self._refusal(f"it {verb} {', '.join(earlier['grid']) or 'only seeds'}")
            # A setting that was swept and is fixed now counts as swept over that one value.
            grid = dict(grid) | {name: [example.settings[name]] for name in earlier["grid"] if name not in grid}
        self._study = {
            "revision": REVISION,
            "scenario": self._factory.name,
            "settings": {name: _stored(value) for name, value in example.settings.items() if name not in grid},
            "grid": {name: [_stored(value) for value in values] for name, values in grid.items()},
            "seeds": list(seeds),
            "solver": self._solver or built._solver,
            "identity": {"version": identity.VERSION, "cases": []},
        }
        if self._is_tuning:
            self._study["tuning"] = True
        if earlier is not None:
            self._compare_settings(earlier)
            stored = {f"runs/{file.name}" for file in self.path.glob("runs/*.nc")}
            # Without runs, nothing can be out of date. So a user may repair a plant that failed to start.
            if stored:
                self._resume(earlier, stored, example, grid)
        self._record(example)
        self._write()
        for leftover in (*self.path.glob(files.TEMPORARY), *self.path.glob(f"runs/{files.TEMPORARY}")):
            leftover.unlink(missing_ok=True)

    def record_run(self, case: Case, is_new: bool) -> None:
        """Record the identity of a case that has a run, which was just made if ``is_new``.

        Recording builds the scenario in this process. A case without a run is left out, since building it might crash.
        """
        older = self._study.get("older", {"runs": []})["runs"]
        name = f"runs/{self.file(case).name}"
        replaces_older = is_new and name in older
        if replaces_older:
            older.remove(name)
        if self._record(case) or replaces_older:
            self._write()

    def warn_of_older_runs(self, used: Iterable[str]) -> None:
        """Warn if any of the ``used`` run files was made under an earlier revision of the results."""
        older = self._study.get("older", {"runs": []})
        count = len(set(used) & set(older["runs"]))
        if count:
            changed = [CHANGED_IN[revision + 1] for revision in range(older["revision"], REVISION)]
            warnings.warn(
                f"An earlier cosim made {count} of these runs, which {self._manifest} lists under 'older'. "
                f"They are kept, but {'; and '.join([*older['remarks'], 'some may differ from new ones'])}: "
                f"{'; '.join(changed)}. To compare like with like, delete them and sweep again.",
                RuntimeWarning,
                stacklevel=3,
            )

    def _compare_settings(self, earlier: dict[str, Any]) -> None:
        """Refuse an ``earlier`` manifest that has another scenario name, other fixed settings or another solver."""
        if earlier.get("revision", 1) > REVISION or earlier.get("identity", {}).get("version", 0) > identity.VERSION:
            raise self._refusal("its study.json is from a newer cosim")
        before = dict(earlier["settings"])
        now = self._study["settings"]
        if self._had_default_seed(earlier):
            del before["seed"]
        pairs = {"scenario": (earlier["scenario"], self._study["scenario"])}
        pairs |= {name: (value, now.get(name)) for name, value in before.items()}
        if "seed" in self._factory.defaults:
            pairs["seed"] = (before.get("seed", "each run's"), now.get("seed", "each run's"))
        for name, (old, new) in pairs.items():
            if old != new:
                raise self._refusal(f"its {name} is {old}, not {new}")
        # Unless the caller chose a solver, this entry is the example case's own, and another case may be the example
        # now. A versioned record compares each case's solver, so it needs no check here.
        if (self._solver or "identity" not in earlier) and earlier["solver"] != self._study["solver"]:
            raise self._refusal(f"its solver is {earlier['solver']}, not {self._study['solver']}")

    def _had_default_seed(self, earlier: dict[str, Any]) -> bool:
        """Return whether a release called the scenario function with its default ``seed``, and not with each run's."""
        if "identity" in earlier or "seed" not in earlier["settings"] or "seed" in self._study["settings"]:
            return False
        return earlier["settings"]["seed"] == _stored(self._factory.defaults.get("seed"))

    def _resume(self, earlier: dict[str, Any], stored: set[str], example: Case, grid: Mapping[str, list[Any]]) -> None:
        """Check that the recorded cases are unchanged, and carry their records over to the new manifest.

        ``earlier`` is the manifest on disk, and ``stored`` names the run files in the folder.
        """
        if not self._is_tuning:
            self._keep_axes(earlier, stored)
        older = earlier.get("older", {"revision": earlier.get("revision", 1), "runs": [], "remarks": []})
        if earlier.get("revision", 1) < REVISION:
            older["runs"] = sorted(stored)
        # The manifests of the first two releases have no "identity".
        if "identity" not in earlier:
            older["remarks"] = self._check_released(earlier, example, grid)
        for entry in earlier.get("identity", {}).get("cases", []):
            case = self._case(entry["at"], entry["seed"], example, grid)
            if case is not None:
                self._check(case, entry, is_asked=self._is_asked(case, grid))
            self._study["identity"]["cases"].append(entry)
        if older["runs"]:
            self._study["older"] = older

    def _keep_axes(self, earlier: dict[str, Any], stored: set[str]) -> None:
        """Keep in the manifest each value or seed that this sweep leaves out but that has a run.

        A sweep that both leaves out such a value and adds another to the same setting is refused.
        """
        axes = earlier["grid"] | {"seed": earlier["seeds"]}
        now = self._study["grid"] | {"seed": self._study["seeds"]}
        with_runs = [
            [*values, seed]
            for *values, seed in itertools.product(*axes.values())
            if run_file(dict(zip(axes, values)), seed) in stored
        ]
        for i, (name, values) in enumerate(axes.items()):
            used = {to_json(case[i]) for case in with_runs}
            left_out = [value for value in values if value not in now[name] and to_json(value) in used]
            if left_out and any(value not in values for value in now[name]):
                raise self._refusal(f"it also has {name}={left_out[0]}")
            if left_out:
                # Assigning to the slice updates the list in the manifest.
                now[name][:] = [value for value in values if value in now[name] or value in left_out]

    def _check(self, case: Case, entry: dict[str, Any], is_asked: bool) -> None:
        """Refuse a case that differs from its recorded ``entry``. ``is_asked`` says if this sweep includes it."""
        try:
            changed, now = identity.changes(entry["parts"], functools.partial(self._identify, case))
        except InputError:
            # The scenario function may no longer accept a value, which is fine if this sweep leaves it out.
            if is_asked:
                raise
            return
        self._refuse_changes(changed, case)
        # Some hashes are specific to the versions of Python and the libraries. After an upgrade, keep both sets.
        entry["parts"] = {name: entry["parts"].get(name, {}) | digests for name, digests in now.items()}

    def _check_released(self, earlier: dict[str, Any], example: Case, grid: Mapping[str, list[Any]]) -> list[str]:
        """Check a folder that a release wrote, and return remarks on how its runs differ from new ones."""
        remarks = []
        if self._had_default_seed(earlier):
            remarks.append("their scenario got its default seed and not each run's")
            example = example._replace(settings=example.settings | {"seed": self._factory.defaults["seed"]})
        first = self._case(earlier["example"], 0, example, grid)
        if first is None:
            raise self._refusal(f"it is identified by the case {earlier['example']}, which this sweep must include")
        remarks += self._check_released_case(earlier, first, earlier.get("details", {}), is_example=True)
        for entry in earlier.get("plants", []):
            case = self._case(entry["at"], 0, example, grid)
            if case is not None:
                remarks += self._check_released_case(earlier, case, entry["parts"], is_example=False)
        return list(dict.fromkeys(remarks))

    def _check_released_case(
        self, earlier: dict[str, Any], case: Case, digests: Mapping[str, str], is_example: bool
    ) -> list[str]:
        """Refuse a case unless it matches as it is built now or as the release built it. Return the remarks on that."""
        changed: list[str] = []
        is_first_release = "plants" not in earlier
        for build, remarks in released.variants(functools.partial(self._build, case), is_first_release):
            if is_example and not released.has_fingerprint(earlier["fingerprint"], build()):
                continue
            changed = released.changed_digests(digests, build, of_case=not is_example)
            if not changed:
                return remarks
        self._refuse_changes(changed, case)
        raise self._refusal(_CHANGED)

    def _case(self, at: Mapping[str, Any], seed: int, example: Case, grid: Mapping[str, list[Any]]) -> Case | None:
        """Rebuild a recorded case from ``at``, the JSON form of its swept settings.

        The original values are taken from ``grid``. If this sweep leaves a value out, only a number, boolean, string or
        None can be restored from JSON. For anything else, the result is None.
        """
        settings = dict(example.settings)
        for name, value in at.items():
            given = [one for one in grid[name] if _stored(one) == value]
            kind = type(grid[name][0])
            if given:
                settings[name] = given[0]
            elif isinstance(value, float):
                settings[name] = int(value) if kind is int and value.is_integer() else value
            elif value is None or isinstance(value, bool) or (isinstance(value, str) and kind is str):
                settings[name] = value
            else:
                return None
        return Case(settings, seed)

    def _is_asked(self, case: Case, grid: Mapping[str, list[Any]]) -> bool:
        """Return whether the present sweep, over ``grid``, includes the case's settings."""
        return all(_stored(case.settings[name]) in map(_stored, values) for name, values in grid.items())

    def _refuse_changes(self, changed: list[str], case: Case) -> None:
        """Raise an error that names the ``changed`` parts of a case's scenario, if there are any."""
        where = "".join(f", at {name}={value}" for name, value in self._swept(case).items())
        if changed and all(name.startswith(identity.PLANT_OBJECT) for name in changed):
            parts = ", ".join(name.removeprefix(identity.PLANT_OBJECT) for name in changed)
            raise self._refusal(f"the plant has changed in its {parts}{where}")
        if changed:
            raise self._refusal(f"{_CHANGED}: there is a change in {', '.join(changed)}{where}")

    def _record(self, case: Case) -> bool:
        """Add the case's hashes to the manifest, unless they are there or a limit is reached. Return whether it did."""
        cases = self._study["identity"]["cases"]
        at = {name: _stored(value) for name, value in self._swept(case).items()}
        seed = case.seed if self._factory.takes_seed(case.settings) else 0
        if len(cases) >= _MOST_RECORDED or any(entry["at"] == at and entry["seed"] == seed for entry in cases):
            return False
        has_new_value = any(all(entry["at"][name] != value for entry in cases) for name, value in at.items())
        if len(cases) >= _ALL_RECORDED and not has_new_value:
            return False
        try:
            cases.append({"at": at, "seed": seed, "parts": self._identify(case)})
        except InputError:
            # Building this case may need a file that only the workers have.
            return False
        return True

    def _swept(self, case: Case) -> dict[str, Any]:
        return {name: case.settings[name] for name in self._study["grid"]}

    def _build(self, case: Case) -> Scenario:
        return self._factory.build(case.settings, case.seed)

    def _identify(self, case: Case) -> identity.Record:
        with CASADI_LOCK:
            return identity.identify(self._build(case), self._solver)

    def _write(self) -> None:
        text = to_json({"format_version": FORMAT_VERSION} | self._study)
        files.write_atomically(self._manifest, lambda file: file.write_text(text, encoding="utf-8"))

    def _earlier(self) -> dict[str, Any] | None:
        """Return the manifest on disk, or None for a new folder. Results without a manifest are refused."""
        if not self._manifest.exists():
            if (self.path / SUMMARY).exists() or any(self.path.glob("runs/*.nc")):
                raise self._refusal("it has results, but no study.json")
            return None
        earlier = read_manifest(self.path)
        if earlier is not None:
            return earlier
        raise self._refusal("its study.json is damaged, or from a newer cosim")

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"{self.path} holds a different study: {reason}. Choose another folder.")


def _stored(value: Any) -> Any:
    """Return a setting's value as it reads back from ``study.json``."""
    return json.loads(to_json(canonical(value)))
