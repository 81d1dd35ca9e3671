"""Runs every reproduction, and writes the table of published against reproduced figures in docs/figures.md.

Sweeps resume from their folders. Delete data/runs to start afresh, which takes about half an hour on two cores.
"""

from __future__ import annotations

import argparse
import subprocess
import sys
from pathlib import Path

import pandas as pd
from common import DATA, markdown

HERE = Path(__file__).resolve().parent
EXPERIMENTS = ["modifier_adaptation", "path_following", "zone_tracking", "delay_study", "offset_free_linear"]
MARK = "<!-- The rest is written by experiments/figures.py. -->"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--collect", action="store_true", help="run nothing, and use each experiment's last results")
    if not parser.parse_args().collect:
        for name in EXPERIMENTS:
            subprocess.run([sys.executable, HERE / f"{name}.py"], check=True)
    tables = [pd.read_csv(DATA / "runs" / name / "figures.csv", dtype=str) for name in EXPERIMENTS]
    table = pd.concat(tables).astype({"cosim": float})
    table["cosim"] = ["never" if pd.isna(value) else f"{value:.6g}" for value in table["cosim"]]
    page = HERE.parent / "docs" / "figures.md"
    head = page.read_text(encoding="utf-8").partition(MARK)[0]
    page.write_text(f"{head}{MARK}\n\n{markdown(table.fillna(''))}\n", encoding="utf-8")
    print(page)


if __name__ == "__main__":
    main()
