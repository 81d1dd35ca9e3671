"""The process models of `modifier_cases.py`.

Each function is called with two sets of constants, which give a plant and a wrong model of it.
"""

from __future__ import annotations

from typing import Any

import cosim
from cosim import Var
from cosim.math import exp, sqrt


def reactor(k1: float, E1: float, k2: float, E2: float, k3: float) -> cosim.Model:
    """A + B → C and 2B → D, with B + C → waste if k3 is not zero."""

    def balances(v: Any) -> dict[str, Any]:
        r1 = k1 * exp(-E1 * (1 / v.T - 1 / 350)) * v.a * v.b
        r2 = k2 * exp(-E2 * (1 / v.T - 1 / 350)) * v.b**2
        r3 = k3 * v.c * v.b
        q = v.qa + v.qb
        return {
            "a": (2 * v.qa - q * v.a) / 100 - r1,
            "b": (1.5 * v.qb - q * v.b) / 100 - r1 - 2 * r2 - r3,
            "c": -q * v.c / 100 + r1 - r3,
            "d": -q * v.d / 100 + r2,
        }

    return cosim.Model(
        states={name: Var(x, min=0) for name, x in zip("abcd", (0.5, 0.2, 0.3, 0.05))},
        inputs={"qa": Var(10.0, min=2, max=30), "qb": Var(10.0, min=2, max=30), "T": Var(345.0, min=320, max=380)},
        ode=balances,
        outputs=["c", "d"],
        time_units="min",
    )


def fermenter(fastest: float, inhibition: float, biomass: float) -> cosim.Model:
    """A chemostat whose substrate, at a high concentration, slows the growth."""

    def balances(v: Any) -> dict[str, Any]:
        growth = fastest * v.s / (1 + v.s + inhibition * v.s**2) * v.x
        return {"x": growth - v.D * v.x + 0.02, "s": v.D * (v.feed - v.s) - growth / biomass}

    inputs = {"D": Var(0.3, min=0.15, max=0.6), "feed": Var(6.0, min=3, max=12)}
    return cosim.Model(states={"x": Var(2.0, min=0), "s": Var(1.0, min=0)}, inputs=inputs, ode=balances)


def boilers(best: tuple[float, ...], peak: tuple[float, ...], bend: float) -> cosim.Model:
    """Four boilers on one header. Each is most efficient at its own firing rate."""

    def balances(v: Any) -> dict[str, Any]:
        made = sum(v[f"f{i}"] * (best[i] - bend * (v[f"f{i}"] - peak[i]) ** 2) for i in range(4))
        return {"steam": (made - v.steam) / 2}

    inputs = {f"f{i}": Var(0.7, min=0.2, max=1.2) for i in range(4)}
    return cosim.Model(states={"steam": Var(2.2)}, inputs=inputs, ode=balances)


def kiln(rate: float, burn: float, lag: float) -> cosim.Model:
    """Heat makes the product and then spoils it. The lining warms with the time constant ``lag``."""

    def balances(v: Any) -> dict[str, Any]:
        good = (1 - exp(-rate * v.wall)) * (1 - burn * v.wall**2)
        return {"wall": (v.fire - v.wall) / lag, "good": (good - v.good) / 1.5}

    states = {"wall": Var(0.5), "good": Var(0.5)}
    inputs = {"fire": Var(0.5, min=0.1, max=2)}
    return cosim.Model(states=states, inputs=inputs, ode=balances, outputs=["good"])


def mill(curved: bool) -> cosim.Model:
    """A grinding circuit. Without ``curved`` it is linearised, and then has no optimum inside the bounds."""

    def balances(v: Any) -> dict[str, Any]:
        a = v.speed - 1
        b = v.water - 1
        return {"fines": (2 + 0.8 * a + 0.3 * b - curved * (0.9 * a**2 + 0.7 * b**2 - 0.5 * a * b) - v.fines) / 2}

    inputs = {"speed": Var(1.0, min=0.3, max=1.8), "water": Var(1.0, min=0.3, max=1.8)}
    return cosim.Model(states={"fines": Var(2.0)}, inputs=inputs, ode=balances)


def van_de_vusse(k1: Any, k2: float, k3: float, E2: float) -> cosim.Model:
    """A → B → C and 2A → D."""

    def balances(v: Any) -> dict[str, Any]:
        first = v.k1 * exp(0.04 * (v.T - 100)) * v.a
        second = k2 * exp(E2 * (v.T - 100)) * v.b
        return {"a": v.q * (5 - v.a) - first - k3 * v.a**2, "b": first - second - v.q * v.b}

    inputs = {"q": Var(0.5, min=0.1, max=1.5), "T": Var(100.0, min=80, max=130)}
    states = {"a": Var(2.0, min=0), "b": Var(1.0, min=0)}
    return cosim.Model(states=states, inputs=inputs, parameters={"k1": k1}, ode=balances)


def wells(yields: tuple[float, ...], friction: tuple[float, ...], cuts: tuple[float, ...]) -> cosim.Model:
    """Five gas-lifted wells, of which only the totals are measured."""

    def balances(v: Any) -> dict[str, Any]:
        flows = [yields[i] * sqrt(v[f"g{i}"] + 0.1) - friction[i] * v[f"g{i}"] ** 2 for i in range(5)]
        return {"oil": (sum(flows) - v.oil) / 2, "water": (sum(c * f for c, f in zip(cuts, flows)) - v.water) / 3}

    inputs = {f"g{i}": Var(0.6, min=0, max=2) for i in range(5)}
    return cosim.Model(states={"oil": Var(4.0), "water": Var(1.5)}, inputs=inputs, ode=balances)


def dryer(transfer: float, power: float) -> cosim.Model:
    """A belt dryer in discrete time. The faster the belt, the wetter the product."""

    def step(v: Any) -> dict[str, Any]:
        return {"moisture": 0.6 * v.moisture + 0.4 * exp(-transfer / v.belt**power)}

    return cosim.Model(states={"moisture": Var(0.1)}, inputs={"belt": Var(0.8, min=0.4, max=3)}, step=step, period=1)


def exchangers(areas: tuple[float, ...], sources: tuple[float, ...]) -> cosim.Model:
    """One stream split over four heat exchangers, and mixed again."""

    def balances(v: Any) -> dict[str, Any]:
        shares = [v.s0, v.s1, v.s2, 1.05 - v.s0 - v.s1 - v.s2]
        mixed = sum(s * hot * area / (area + s) for s, area, hot in zip(shares, areas, sources))
        return {"T": (mixed - v.T) / 2}

    inputs = {f"s{i}": Var(0.2, min=0.03, max=0.34) for i in range(3)}
    return cosim.Model(states={"T": Var(50.0)}, inputs=inputs, ode=balances)


def aeration(rates: tuple[float, ...], saturation: float) -> cosim.Model:
    """Three aerated basins in series, which remove ammonia. Only the last is measured."""

    def balances(v: Any) -> dict[str, Any]:
        feeds = (10.0, v.n0, v.n1)
        air = [v[f"air{i}"] / (saturation + v[f"air{i}"]) for i in range(3)]
        return {f"n{i}": 0.6 * (feeds[i] - v[f"n{i}"]) - rates[i] * air[i] * v[f"n{i}"] for i in range(3)}

    states = {f"n{i}": Var(n, min=0) for i, n in enumerate((5.0, 2.5, 1.2))}
    inputs = {f"air{i}": Var(1.0, min=0.1, max=3) for i in range(3)}
    return cosim.Model(states=states, inputs=inputs, ode=balances, outputs=["n2"])


def extractor(transfer: float, flooding: float) -> cosim.Model:
    """Stirring helps a solvent to take up the product, and also carries solvent away."""

    def balances(v: Any) -> dict[str, Any]:
        units = transfer * v.solvent * sqrt(v.stirring)
        lost = flooding * v.stirring**2 * v.solvent
        return {"recovered": (units / (1 + units) - v.recovered) / 3, "lost": (lost - v.lost) / 1.5}

    inputs = {"solvent": Var(1.0, min=0.3, max=3), "stirring": Var(1.0, min=0.3, max=3)}
    return cosim.Model(states={"recovered": Var(0.6), "lost": Var(0.1)}, inputs=inputs, ode=balances)
