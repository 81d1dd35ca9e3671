"""The folder of a sweep: which study it holds, and which of its runs are done."""

from __future__ import annotations

import dataclasses
import hashlib
import json
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ..control.mpc import design
from ..modeling.errors import InputError
from ..modeling.model import Model, equations
from ..modeling.signals import Signals
from ..results import files
from ..results.recorder import to_json
from ..results.schema import FORMAT_VERSION
from ..sets.polytope import Polytope
from .catalog import Recipe
from .cluster import Case
from .scenario import Scenario


class Folder:
    """``study.json`` names the study. A later sweep may add values and seeds to it, and change nothing else."""

    def __init__(self, path: files.PathLike, swept: Sequence[str]) -> None:
        self.path, self._swept = Path(path).expanduser(), sorted(swept)
        self._manifest = files.check_writable(self.path / "study.json")

    def file(self, case: Case) -> Path:
        """Values are hashed, so that no text of the user's becomes a path."""
        key = to_json([_canonical(case.settings[name]) for name in self._swept])
        return self.path / "runs" / f"{hashlib.sha256(key.encode()).hexdigest()[:16]}-seed{case.seed}.nc"

    def claim(
        self, recipe: Recipe, example: Case, grid: Mapping[str, list[Any]], seeds: list[int], solver: str
    ) -> None:
        """Record the study, or check that it is the one that is already here."""
        fixed = {name: _canonical(value) for name, value in example.settings.items() if name not in grid}
        axes = {name: [_canonical(value) for value in values] for name, values in grid.items()}
        study = json.loads(
            to_json({"scenario": recipe.name, "solver": solver, "settings": fixed, "grid": axes, "seeds": seeds})
        )
        earlier = self._earlier()
        if earlier is not None:
            self._compare(earlier, study)
            chosen = {name: grid[name][study["grid"][name].index(value)] for name, value in earlier["example"].items()}
            example = example._replace(settings=example.settings | chosen)
        study["example"] = {name: _canonical(example.settings[name]) for name in grid}
        study["fingerprint"] = _fingerprint(recipe.build(example.settings))
        if earlier is not None and not _same(earlier["fingerprint"], study["fingerprint"]):
            raise self._refusal("the scenario's plant, controller or conditions have changed")
        text = to_json({"format_version": FORMAT_VERSION} | study)
        files.write_atomically(self._manifest, lambda file: file.write_text(text, encoding="utf-8"))
        for leftover in (*self.path.glob(files.TEMPORARY), *self.path.glob(f"runs/{files.TEMPORARY}")):
            leftover.unlink(missing_ok=True)

    def _earlier(self) -> dict[str, Any] | None:
        if not self._manifest.exists():
            if (self.path / "summary.nc").exists() or any(self.path.glob("runs/*.nc")):
                raise self._refusal("it has results, but no study.json")
            return None
        try:
            earlier = json.loads(self._manifest.read_text(encoding="utf-8-sig"))
            if earlier["format_version"] <= FORMAT_VERSION and earlier.keys() >= {"grid", "example", "fingerprint"}:
                return earlier
        except (ValueError, KeyError, TypeError):
            pass
        raise self._refusal("its study.json is damaged, or from a newer cosim")

    def _compare(self, earlier: dict[str, Any], study: dict[str, Any]) -> None:
        if sorted(earlier["grid"]) != self._swept:
            raise self._refusal(f"it sweeps {', '.join(earlier['grid']) or 'only seeds'}")
        pairs = {name: (earlier[name], study[name]) for name in ("scenario", "solver")}
        pairs |= {name: (value, study["settings"].get(name)) for name, value in earlier["settings"].items()}
        for name, (before, now) in pairs.items():
            if before != now:
                raise self._refusal(f"its {name} is {before}, not {now}")
        for name, values in (earlier["grid"] | {"seed": earlier["seeds"]}).items():
            for value in values:
                if value not in study["grid"].get(name, study["seeds"]):
                    raise self._refusal(f"it also has {name}={value}")

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"{self.path} holds a different study: {reason}. Choose another folder.")


def _canonical(value: Any) -> Any:
    """1 and 1.0 are one setting."""
    return float(value) if isinstance(value, int | float | np.number) and not isinstance(value, bool) else value


def _fingerprint(scenario: Scenario) -> dict[str, Any]:
    """What a scenario computes at one point. Unlike its source, this notices an edit wherever it is made."""
    checked, controller = design(scenario.controller), scenario.controller
    models = [checked.model, *([equations(scenario.plant)] if isinstance(scenario.plant, Model) else [])]
    numbers: list[Any] = [
        checked.move_penalty,
        checked.rate_limit,
        [c.weight or 0.0 for c in checked.criteria.constraints],
    ]
    for model in models:
        layouts = (model.states, model.algebraics, model.inputs)
        point = [layout.initial + 0.01 * layout.scale for layout in layouts]
        numbers += [function(*point, model.nominal) for function in (model.rhs, model.residual, model.output)]
        numbers += [side for layout in layouts for side in (layout.initial, layout.lower, layout.upper)]
        if model is checked.model:
            outputs = model.output(*point, model.nominal).full().ravel()
            numbers.append(checked.criteria.economics()(*point, checked.criteria.nominal, outputs)[0])
        signals = checked.criteria.signals if model is checked.model else model.signals
        numbers.append(Signals(signals, model.time_units).actual(np.linspace(0, scenario.options["until"], 50)))
    parts = {name: value for name, value in _describe(controller).items() if name not in ("model", "solver")}
    parts |= {
        name: _describe(value)
        for name, value in scenario.options.items()
        if name not in ("attrs", "seed", "out", "progress")
    }
    return {
        "numbers": np.nan_to_num(np.concatenate([np.ravel(np.array(part)) for part in numbers])).tolist(),
        "parts": parts,
    }


def _describe(value: Any) -> Any:
    """Settings as JSON. Defaults are left out, so that an option added in a later version changes nothing."""
    if dataclasses.is_dataclass(value):
        given = ((field, getattr(value, field.name)) for field in dataclasses.fields(value) if field.init)
        return {"type": type(value).__name__} | {
            field.name: _describe(item) for field, item in given if _describe(item) != _describe(field.default)
        }
    if isinstance(value, Polytope):
        return _describe([value.names, value.normals, value.offsets])
    if isinstance(value, Mapping):
        return {str(name): _describe(item) for name, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_describe(item) for item in (value.ravel() if isinstance(value, np.ndarray) else value)]
    if isinstance(value, Real):
        return f"{round(float(value), 12):.6g}"
    return value if value is None or isinstance(value, str) else type(value).__name__


def _same(before: dict[str, Any], now: dict[str, Any]) -> bool:
    old, new = before["numbers"], now["numbers"]
    return before["parts"] == now["parts"] and len(old) == len(new) and np.allclose(old, new, rtol=1e-6, atol=1e-9)
