"""The layout of the tables in docs/figures.md: which of an experiment's quantities each shows, and to what digit."""

from __future__ import annotations

from typing import NamedTuple


class Row(NamedTuple):
    """One row of a table.

    ``quantity`` is a name that the script reports, with ``{}`` in place of the column's key. A number is shown with
    ``decimals`` decimals or, if ``digits`` is given, with that many significant digits but no more decimals.
    ``missing`` is the text for a result that is not finite.
    """

    label: str
    quantity: str
    decimals: int
    digits: int | None = None
    missing: str = "failed"


class Table(NamedTuple):
    """``columns`` maps each heading to its key in the rows' quantities. ``corner`` is the top left cell."""

    columns: dict[str, str]
    rows: list[Row]
    corner: str = ""


class Case(NamedTuple):
    """The script that produces a benchmark case's results, and the case's tables by name."""

    script: str
    tables: dict[str, Table]


def code(*names: str) -> dict[str, str]:
    """Return columns whose headings are their own keys, formatted as code."""
    return {f"`{name}`": name for name in names}


ESTIMATORS = ("broyden-gradient", "regression-gradient", "broyden", "regression", "robust")

WILLIAMS_OTTO = {
    "optimum": Table(
        {"`Q_B` (dm³/min)": "Q_B", "`T_r` (°C)": "T_r", "profit ($/min)": "profit"},
        [Row("the plant's optimum", "optimal {}", 2, digits=4)],
    ),
    "without noise": Table(
        code("none", "exact", *ESTIMATORS),
        [
            Row("final loss (%)", "final loss in % ({})", 2, digits=2),
            Row("settling time (min)", "settling time in min ({})", 0, missing="never"),
        ],
    ),
    "with noise": Table(
        code("broyden", "regression", "robust") | {"`robust`, advanced step": "robust, advanced step"},
        [
            Row(f"noise {noise}, {which}", f"{which} late loss in % at noise {noise} ({{}})", 2, digits=2)
            for noise in (0.001, 0.0316)
            for which in ("median", "worst")
        ],
        corner="late loss (%)",
    ),
}

SERIES_CSTR = {
    "optimum": Table(
        {
            "best flow": "optimal q",
            "best profit": "optimal profit",
            "flow without modifiers": "final q (none)",
            "its loss (%)": "final loss in % (none)",
        },
        [Row("at steady state", "{}", 3, digits=4)],
    ),
    "settling": Table(
        code(*ESTIMATORS),
        [Row(f"M = {m}", f"settling time in min ({{}}, M={m})", 1, missing="never") for m in (15, 5)],
        corner="settling time (min)",
    ),
}

REACTOR_COLUMN = {
    "updates": Table(
        {"ideal": "ideal"}
        | {
            f"`{update}`, {label}": f"{update} x{steps}"
            for update in ("predictor", "predictor-corrector")
            for steps, label in ((1, "1 step"), (4, "4 steps"))
        },
        [
            Row("cost without noise ($)", "accumulated cost without noise ({})", 2),
            Row("cost with noise ($)", "accumulated cost with noise ({})", 2),
            Row("error of the plan", "mean one-norm error ({})", 5, digits=2),
            Row("with one draw of noise", "mean one-norm error ({}; predicted from the true state)", 5, digits=2),
        ],
    ),
}

ZONE_CSTR = {
    "zones": Table(
        {
            "the target zone": "conventional",
            "δ = 10": "risk 10",
            "δ = 30, steady state of δ = 10": "risk 30 with the steady state of 10",
        },
        [
            Row("average cost", "average cost ({})", 3),
            Row("steps outside the target zone", "steps outside the zone ({})", 0),
            Row("steady temperature (K)", "steady T ({})", 2),
        ],
        corner="zone tracked",
    ),
    "risks": Table(
        {str(risk): str(risk) for risk in range(5, 50, 5)},
        [Row("average cost", "average cost at risk {}", 3)],
        corner="δ",
    ),
}

UNSTABLE_CSTR = {
    "schemes": Table(
        code("plain", "compensated", "advanced-step", "rti"),
        [
            Row(f"RMS error at {latency} τ (K)", f"RMS error at {latency} τ ({{}})", 2, digits=2)
            for latency in (0, 0.5, 0.9, 1.5, 2.5)
        ]
        + [Row("delay margin (τ)", "delay margin in τ ({})", 2, missing="over 3")],
    ),
}


def wood_berry(tuning: str, measure: str, decimals: int, digits: int | None = None) -> Table:
    """Return the table of one error measure, IAE or OIE, for one tuning of the Wood–Berry controllers."""
    return Table(
        code("dks", "tatjewski", "augmented"),
        [
            Row(f"{phase}, `{output}`", f"{tuning}: {phase} {measure} of {output} ({{}})", decimals, digits)
            for phase in ("tracking", "disturbance")
            for output in ("x_D", "x_B")
        ],
        corner=measure,
    )


WOOD_BERRY = {
    "robust": wood_berry("robust", "OIE", 2),
    "robust, absolute": wood_berry("robust", "IAE", 1, digits=2),
    "printed without dead times": wood_berry("printed without dead times", "IAE", 1, digits=2),
}

CASES = {
    "williams-otto": Case("modifier_adaptation", WILLIAMS_OTTO),
    "series-cstr": Case("modifier_adaptation", SERIES_CSTR),
    "reactor-column": Case("path_following", REACTOR_COLUMN),
    "zone-cstr": Case("zone_tracking", ZONE_CSTR),
    "unstable-cstr": Case("delay_study", UNSTABLE_CSTR),
    "wood-berry": Case("offset_free_linear", WOOD_BERRY),
}
