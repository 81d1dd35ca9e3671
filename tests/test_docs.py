"""The code in the README and the manual runs, and the manual covers what is public."""

import re
import shlex
import shutil
import sys
import warnings
from pathlib import Path

import pytest
from typer.testing import CliRunner

import cosim
from cosim.base import limits
from cosim.cli.app import app
from cosim.results.schema import TABLES
from cosim.study.catalog import bundled

ROOT = Path(__file__).parents[1]
PAGES = {
    page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}
# Their commands make dozens of runs.
STUDIES = ("docs/tutorial.md", "docs/analysis.md", "docs/plots.md")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [shlex.split(line)[1:] for line in lines if line.startswith("cosim ")]


def anchors(path):
    """As GitHub makes them: from the text that a heading shows, without its punctuation."""
    text = re.sub(r"```.*?```", "", path.read_text("utf-8"), flags=re.DOTALL)
    titles = (re.sub(r"\]\(.*?\)", "", title) for title in re.findall(r"^#+ (.*)", text, re.MULTILINE))
    return [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def module_of(block):
    """A block that starts with a comment such as ``# tower.py`` is a part of that file."""
    found = re.match(r"# (\w+)\.py\n", block)
    return found and found[1]


@pytest.fixture
def folder(page, tmp_path, monkeypatch):
    (tmp_path / "data").mkdir()
    shutil.copy(ROOT / "data" / "prices.csv", tmp_path / "data")
    modules = set(filter(None, map(module_of, blocks(page, "python"))))
    for module in modules:
        parts = [block for block in blocks(page, "python") if module_of(block) == module]
        (tmp_path / f"{module}.py").write_text("\n".join(parts), encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path
    for module in modules:
        sys.modules.pop(module, None)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_python_examples_run(page, folder):
    if "import do_mpc" in PAGES[page]:
        # It warns of its own optional parts, Python of its syntax, and CasADi warns of how it calls NumPy.
        warnings.filterwarnings("ignore", module="do_mpc|casadi")
        with warnings.catch_warnings(action="ignore"):
            import do_mpc  # noqa: F401
    names = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        if not module_of(block):
            exec(compile(block, page, "exec"), names)
    if page == "README.md":
        assert abs(cosim.load("run.nc").u[-1] - 1.043) < 0.03


@pytest.mark.parametrize(
    "page", [pytest.param(page, marks=[pytest.mark.slow] * (page in STUDIES)) for page in PAGES if commands(page)]
)
def test_commands_run(page, folder):
    for arguments in commands(page):
        # The README's runs are long, and are made in full by other tests.
        shorter = ["--set", "until=0.2"] if page == "README.md" and arguments[0] in ("run", "sweep") else []
        result = CliRunner().invoke(app, arguments + shorter, catch_exceptions=False)
        assert result.exit_code == 0, result.output
    if page == "docs/tutorial.md":
        assert blocks(page, "text")[-1] in result.output


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(
        r"\]\(([^)#:\s]*)(?:#([\w-]+))?\)", re.sub(r"```.*?```", "", PAGES[page], flags=re.DOTALL)
    ):
        target = (ROOT / page).parent / path if path else ROOT / page
        assert target.exists(), path
        if anchor:
            assert anchor in anchors(target)


def test_the_api_page_lists_exactly_the_public_names():
    listed = re.findall(r"`(\w+)`", "".join(line for line in PAGES["docs/api.md"].splitlines() if line.startswith("|")))
    assert set(listed) - {"ValueError"} == set(cosim.__all__)


def test_every_variable_and_scenario_is_documented():
    assert all(f"`{name}`" in PAGES["docs/file-format.md"] for table in TABLES.values() for name in table)
    assert all(f"docs/cases/{name}.md" in PAGES for name in bundled())


def test_the_table_of_limits_has_every_limit_and_no_other():
    listed = re.findall(r"\| (\d[^|]*) \|$", PAGES["docs/limits.md"], re.MULTILINE)
    defined = [limit for limit in vars(limits).values() if isinstance(limit, limits.SizeLimit)]
    assert sorted(listed) == sorted(f"{limit.largest:,} {limit.unit}" for limit in defined)
