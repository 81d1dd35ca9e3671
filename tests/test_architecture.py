"""Imports point one way."""

import ast
from pathlib import Path

import pytest

import cosim

ROOT = Path(__file__).parents[1]
LAYERS = [{"modeling"}, {"optim"}, {"estimation", "modifiers", "sets"}, {"control"}, {"timeline"}, {"study"}, {"cli"}]
MAY_IMPORT = {name: {name, "results"}.union(*LAYERS[:i]) for i, layer in enumerate(LAYERS) for name in layer}
MAY_IMPORT |= {"modeling": {"modeling"}, "results": {"results", "modeling"}}


def imports(file):
    package = file.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = [*package[: len(package) - node.level + 1]] if node.level else []
            yield from ([*base, *filter(None, (node.module or "").split(".")), alias.name] for alias in node.names)


@pytest.mark.parametrize("package", sorted(folder.parent.name for folder in ROOT.glob("cosim/*/__init__.py")))
def test_a_package_imports_only_those_below_it(package):
    found = [path for file in (ROOT / "cosim" / package).glob("*.py") for path in imports(file)]
    assert {path[1] for path in found if path[0] == "cosim"} <= MAY_IMPORT[package]
    assert any(path[0] == "simpy" for path in found) == (package == "timeline")
    assert all(path[0] != "models" for path in found)


@pytest.mark.parametrize("folder", ["models", "experiments"])
def test_models_and_experiments_use_the_public_names_alone(folder):
    used = {
        path[1] for file in (ROOT / folder).rglob("*.py") for path in imports(file) if path[0] == "cosim" and path[1:]
    }
    assert used <= {*cosim.__all__, "models"}
