"""What the experiment scripts share: their command line, and reporting results beside the published ones."""

from __future__ import annotations

import argparse
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

DATA = Path(__file__).resolve().parents[1] / "data"


def options(description: str | None, name: str, solver: str = "sqp") -> argparse.Namespace:
    """Parse a script's command line, and create its output folder, which is data/runs/``name`` by default."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=DATA / "runs" / name, help="the folder for runs and pictures")
    parser.add_argument("--solver", default=solver, help=f"gekko, ipopt or sqp; here {solver} by default")
    parser.add_argument("--quick", action="store_true", help="short runs, to try the script; the figures mean little")
    chosen = parser.parse_args()
    if chosen.quick:
        chosen.out /= "quick"
    chosen.out.mkdir(parents=True, exist_ok=True)
    return chosen


def published() -> pd.DataFrame:
    """Return the figures that the papers report. They are kept as text, to preserve the printed digits."""
    return pd.read_csv(DATA / "published.csv", dtype=str)


def report(results: Mapping[str, Mapping[str, Any]], folder: Path) -> None:
    """Print each case's quantities beside the published figures, and save them for figures.py."""
    rows = [(case, name, float(value)) for case, values in results.items() for name, value in values.items()]
    ours = pd.DataFrame(rows, columns=["case", "quantity", "cosim"])
    ours.to_csv(folder / "figures.csv", index=False)
    print(markdown(ours.merge(published(), how="left").fillna({"published": ""})))


def markdown(table: pd.DataFrame) -> str:
    """Format a table as Markdown."""
    rows = [list(table.columns), ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(f'{v:.6g}' if isinstance(v, float) else str(v) for v in row)} |" for row in rows)


def keep(figure: Figure, path: Path) -> None:
    """Save a figure, close it, and print its path."""
    figure.savefig(path, dpi=110)
    plt.close(figure)
    print(path)
