"""Every public name has a complete NumPy-style docstring, and its examples give the results that they show."""

import ast
import doctest
import importlib
import inspect
import pkgutil
import re
import textwrap

import pytest
from fmus import lag_fmu

import cosim

# The built-in estimators, modifier estimators and schemes are settings: only the library calls their methods.
INTERNAL_METHODS = {
    "OutputDisturbance", "AugmentedObserver", "Kalman", "DisturbanceKalmanState", "Tatjewski", "MovingHorizon",
    "Broyden", "Regression", "ExactGradients", "RobustModifiers",
    "Plain", "Compensated", "AdvancedStep", "RealTimeIteration",
}  # fmt: skip


def is_ours(value):
    return (getattr(value, "__module__", None) or "").startswith("cosim.")


def public_objects():
    """Each public function, class, method and property, by its name within `cosim`."""
    for name in cosim.__all__:
        value = getattr(cosim, name)
        if is_ours(value):
            yield name, value
        if inspect.isclass(value) and name not in INTERNAL_METHODS:
            for member_name, member in inspect.getmembers(value):
                is_method = inspect.isroutine(member) and is_ours(member)
                if not member_name.startswith("_") and (is_method or isinstance(member, property)):
                    yield f"{name}.{member_name}", member
    for name in cosim.math.__all__:
        yield f"math.{name}", getattr(cosim.math, name)
    for module in pkgutil.iter_modules(cosim.models.__path__):
        if not module.name.startswith("_"):
            yield f"models.{module.name}.scenario", importlib.import_module(f"cosim.models.{module.name}").scenario


PUBLIC = dict(public_objects())
EXAMPLES = {name: value.__doc__ for name, value in PUBLIC.items() if ">>>" in (value.__doc__ or "")}


def sections(docstring):
    """The text under each underlined heading. The text before the first heading is the "Summary"."""
    summary, *rest = re.split(r"^(\w[\w ]*)\n-{3,}$", inspect.cleandoc(docstring or ""), flags=re.MULTILINE)
    return {"Summary": summary.strip()} | dict(zip(rest[::2], rest[1::2]))


def arguments(value):
    try:
        return [name for name in inspect.signature(value).parameters if name != "self" and not name.startswith("_")]
    except ValueError:
        # An exception class has no signature of its own.
        return []


def listed(section):
    """The names in a section's entries, which have the form ``name : type`` or ``first, second : type``."""
    return {name.strip(" *\\") for names in re.findall(r"^(\S.*?) : \S", section, re.M) for name in names.split(",")}


def refuses_input(value):
    """Whether the code of a function or a constructor raises an error itself, or calls a check from `errors`."""
    functions = [value]
    if inspect.isclass(value):
        functions = [getattr(value, name, None) for name in ("__init__", "__post_init__")]
    for function in filter(inspect.isroutine, functions):
        try:
            tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
        except (OSError, TypeError):
            # The constructor of a dataclass or of a built-in class has no source.
            continue
        for node in ast.walk(tree):
            if isinstance(node, ast.Raise) and node.exc and "NotImplementedError" not in ast.unparse(node.exc):
                return True
            if isinstance(node, ast.Call) and ast.unparse(node.func).startswith("errors."):
                return True
    return False


def omissions(value, class_docstring=None):
    """What a docstring lacks. A method needs no example of its own if the example of its class uses it."""
    found = sections(value.__doc__)
    missing = [] if found["Summary"] else ["a summary"]
    if isinstance(value, property):
        return missing
    # The fields of a result are its constructor's arguments too, but a user only reads them.
    described = listed(found.get("Parameters", "") + found.get("Other Parameters", "") + found.get("Attributes", ""))
    missing += [f"the entry '{name} : type'" for name in arguments(value) if name not in described]
    returns = not inspect.isclass(value) and inspect.signature(value).return_annotation not in (None, "None")
    if returns and not {"Returns", "Yields"} & set(found):
        missing.append("Returns")
    if refuses_input(value) and "Raises" not in found:
        missing.append("Raises")
    used_by_class = re.search(rf"\b{value.__name__}\(", sections(class_docstring).get("Examples", ""))
    if ">>>" not in found.get("Examples", "") and not used_by_class:
        missing.append("Examples")
    return missing


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_docstring_is_complete(name):
    owner = PUBLIC.get(name.rpartition(".")[0])
    missing = omissions(PUBLIC[name], owner.__doc__ if owner else None)
    assert not missing, f"The docstring of cosim.{name} lacks {', '.join(missing)}."


def test_each_omission_is_reported():
    def gain(error, weight) -> float:
        """Multiply.

        Parameters
        ----------
        error : float
            The control error, without its weight.
        """
        if weight < 0:
            raise ValueError(weight)
        return weight * error

    assert omissions(gain) == ["the entry 'weight : type'", "Returns", "Raises", "Examples"]


def failures(name, text):
    test = doctest.DocTestParser().get_doctest(text, {"cosim": cosim, "__name__": "__main__"}, name, None, None)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    runner.run(test, out=report.append)
    return "".join(report)


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if "lag.fmu" in EXAMPLES[name]:
        lag_fmu(tmp_path / "lag.fmu", 2)
    if report := failures(name, EXAMPLES[name]):
        pytest.fail(report, pytrace=False)


def test_a_wrong_example_is_reported():
    assert not failures("right", ">>> cosim.Var(2.0).value\n2.0")
    assert "Expected:\n    3.0" in failures("wrong", ">>> cosim.Var(2.0).value\n3.0")
