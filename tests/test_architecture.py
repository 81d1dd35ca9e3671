"""Imports point one way, names are unambiguous, and the folders explain themselves."""

import ast
import collections
import graphlib
from pathlib import Path

import pytest

import cosim

ROOT = Path(__file__).parents[1]
LAYERS = [
    *({name} for name in ("base", "signals", "modeling", "dynamics", "problems", "solvers")),
    {"estimation", "modifiers", "sets"},
    *({name} for name in ("fitting", "control", "timeline", "study", "reports", "cli")),
]
MAY_IMPORT = {name: {name}.union(*LAYERS[:i]) for i, layer in enumerate(LAYERS) for name in layer}
MAY_IMPORT |= {
    name: MAY_IMPORT[name] | {"results"}
    for name in ("sets", "fitting", "control", "timeline", "study", "reports", "cli")
}
MAY_IMPORT["results"] = MAY_IMPORT["modeling"] | {"results"}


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
    found = [path for file in (ROOT / "cosim" / package).rglob("*.py") for path in imports(file)]
    assert {path[1] for path in found if path[0] == "cosim"} <= MAY_IMPORT[package]
    assert any(path[0] == "simpy" for path in found) == (package == "timeline")
    assert all(path[0] != "models" for path in found)


def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions and under TYPE_CHECKING count too."""
    files = {file.relative_to(ROOT).with_suffix("").parts: file for file in (ROOT / "cosim").rglob("*.py")}
    graph = {
        module: {part for path in imports(file) for part in (tuple(path), tuple(path[:-1])) if part in files}
        for module, file in files.items()
    }
    assert ("cosim", "control", "law") in graph["cosim", "control", "manual"]
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(files)


def test_the_tests_mirror_the_source():
    folders = {path.parent.relative_to(ROOT / "tests") for path in (ROOT / "tests").glob("*/**/test_*.py")}
    mirroring = [folder for folder in folders if folder.parts[0] not in ("laws", "models", "release")]
    assert not [folder for folder in mirroring if not (ROOT / "cosim" / folder / "__init__.py").exists()]


def repeated_class_names():
    """A leading underscore does not make a name different."""
    counts = collections.Counter(
        node.name.lstrip("_")
        for file in (ROOT / "cosim").rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if isinstance(node, ast.ClassDef)
    )
    return {name for name, count in counts.items() if count > 1}


def test_no_class_name_is_used_twice():
    assert not repeated_class_names()


def packages_without_a_paragraph():
    """A paragraph says how the parts work together, which takes more words than a one-line summary has."""
    return {
        ".".join(file.parent.relative_to(ROOT).parts)
        for file in [*(ROOT / "cosim").rglob("__init__.py"), ROOT / "models" / "__init__.py"]
        if len((ast.get_docstring(ast.parse(file.read_text(encoding="utf-8"))) or "").split()) < 30
    }


def test_every_package_opens_with_a_paragraph():
    assert not packages_without_a_paragraph()


@pytest.mark.parametrize("folder", ["models", "experiments"])
def test_models_and_experiments_use_the_public_names_alone(folder):
    used = {
        path[1] for file in (ROOT / folder).rglob("*.py") for path in imports(file) if path[0] == "cosim" and path[1:]
    }
    assert used <= {*cosim.__all__, "models"}
