"""Runs the reproductions afresh, and rewrites their tables in docs/figures.md. The text between them is kept.

Each script's folder in data/runs is emptied first, since a sweep would resume from the runs of older code.
"""

from __future__ import annotations

import argparse
import math
import re
import shutil
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path

import pandas as pd
from common import DATA, published
from figure_tables import CASES, Row, Table

HERE = Path(__file__).resolve().parent
PAGE = HERE.parent / "docs" / "figures.md"


def cell(value: float, row: Row) -> str:
    """Format one result as its row prescribes."""
    if not math.isfinite(value):
        return row.missing
    text = f"{value:.{row.decimals}f}" if row.digits is None else significant(value, row.digits, row.decimals)
    return text.replace("-", "−")


def significant(value: float, digits: int, most_decimals: int) -> str:
    """Format a number to significant digits. The integer part is kept whole, and a tiny number becomes a bound."""
    least = 10.0**-most_decimals
    if abs(value) < least:
        return f"< {least:.{most_decimals}f}"
    magnitude = math.floor(math.log10(abs(float(f"{value:.{digits}g}"))))
    return f"{value:.{min(max(digits - 1 - magnitude, 0), most_decimals)}f}"


def render(table: Table, ours: Mapping[str, float], theirs: Mapping[str, str]) -> str:
    """Return a table as Markdown. Under each row of ``ours`` come the published values ``theirs``, if there are any."""
    lines = [[table.corner, *table.columns], ["---", *["--:"] * len(table.columns)]]
    for row in table.rows:
        names = [row.quantity.format(key) for key in table.columns.values()]
        if not any(name in ours for name in names):
            raise SystemExit(f"The experiment gave no {row.quantity!r}.")
        lines.append([row.label, *(cell(ours[name], row) if name in ours else "" for name in names)])
        if any(name in theirs for name in names):
            lines.append(["*in the paper*", *(theirs.get(name, "").replace("-", "−") for name in names)])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def rewrite(page: str, case: str, results: pd.DataFrame) -> str:
    """Return the page with one case's tables replaced. Each table follows a comment that names it."""
    ours = dict(results.loc[results.case == case, ["quantity", "cosim"]].values)
    theirs = dict(published().query("case == @case")[["quantity", "published"]].values)
    for name, table in CASES[case].tables.items():
        mark = f"<!-- {case}: {name} -->\n"
        before, found, after = page.partition(mark)
        if not found:
            raise SystemExit(f"{PAGE} has no line {mark.strip()}")
        page = before + mark + render(table, ours, theirs) + re.sub(r"\A(\|.*\n)*", "", after)
    return page


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}; by default all")
    parser.add_argument("--collect", action="store_true", help="run nothing, and use each script's last results")
    chosen = parser.parse_args()
    if unknown := set(chosen.cases) - set(CASES):
        parser.error(f"there is no case {', '.join(sorted(unknown))}; choose from {', '.join(CASES)}")

    for script in dict.fromkeys(CASES[case].script for case in chosen.cases or CASES):
        folder = DATA / "runs" / script
        if not chosen.collect:
            shutil.rmtree(folder, ignore_errors=True)
            subprocess.run([sys.executable, HERE / f"{script}.py"], check=True)
        elif not (folder / "figures.csv").exists():
            parser.error(f"{script}.py has left no results in {folder}")
        results = pd.read_csv(folder / "figures.csv")
        page = PAGE.read_text(encoding="utf-8")
        for case in (case for case in CASES if CASES[case].script == script):
            page = rewrite(page, case, results)
            print(f"{case}: {PAGE}")
        PAGE.write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main()
