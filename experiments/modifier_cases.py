"""The benchmark problems for `RobustModifiers`, which `modifier_family.py` runs.

They are grouped by how much they influenced the method's design, so that the results on each can be weighed.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import modifier_plants as plants

import cosim


class Case(NamedTuple):
    """A plant, a wrong model of it, and the settings of the controller and of the run.

    ``noise`` is the standard deviation of the measurements, and ``moves`` holds the move penalty of each input.
    ``limits`` returns expressions that must be ≤ 0. They are soft constraints if there is a ``weight``. The modifiers
    are updated once in ``every`` samples, and a run lasts ``samples``. ``gain`` is that of the disturbance observer.
    ``stated`` is the fraction of the true noise that the modifier estimator is told. For a plant that drifts,
    ``late_plant`` is the plant as it is in the middle of the run's last third.
    """

    plant: cosim.Model
    model: cosim.Model
    cost: Callable[[Any], Any]
    noise: float
    moves: dict[str, float]
    limits: Callable[[Any], list[Any]] = lambda v: []
    weight: float | None = None
    period: float = 1.0
    horizon: int = 8
    every: int = 10
    samples: int = 300
    gain: float = 0.3
    stated: float = 1.0
    late_plant: cosim.Model | None = None


def _reactor_case(plant: cosim.Model, model: cosim.Model, most: float = 0.04, heat: float = 0.01) -> Case:
    def cost(v: Any) -> Any:
        return 2.5 * v.qa + 2 * v.qb + heat * (v.T - 320) ** 2 - 10 * v.c * (v.qa + v.qb)

    moves = {"qa": 0.5, "qb": 0.5, "T": 0.05}
    return Case(
        plant,
        model,
        cost,
        noise=0.01,
        moves=moves,
        limits=lambda v: [v.d - most],
        weight=2e3,
        period=2.0,
        horizon=15,
        every=15,
        samples=450,
        gain=0.2,
    )


def _fermenter_case(plant: cosim.Model, model: cosim.Model) -> Case:
    def cost(v: Any) -> Any:
        return v.D * (0.025 * v.feed**2 + 0.1 * v.feed - v.x)

    return Case(plant, model, cost, 0.05, {"D": 5.0, "feed": 0.01}, period=1.5)


def _van_de_vusse_case(plant: cosim.Model, model: cosim.Model, **more: Any) -> Case:
    def cost(v: Any) -> Any:
        return v.q * (0.7 - v.b) + 2e-4 * (v.T - 80) ** 2

    return Case(plant, model, cost, 0.03, {"q": 0.5, "T": 3e-4}, period=0.5, **more)


def _total(letter: str, count: int) -> Callable[[Any], Any]:
    """Return a function that sums the numbered variables, such as f0, f1, ... for the letter f."""
    return lambda v: sum(v[f"{letter}{i}"] for i in range(count))


def _each(letter: str, count: int, penalty: float) -> dict[str, float]:
    """Return the same move penalty for each of the numbered inputs."""
    return {f"{letter}{i}": penalty for i in range(count)}


_REACTOR = plants.reactor(1.4, 4000, 0.4, 7000, 0.15)
_FERMENTER = plants.fermenter(0.8, 0.05, 0.5)

# The method was developed on these, and on the two reactors of Vaccari et al., with seeds from 100 up.
TUNING = {
    "three-inputs": _reactor_case(_REACTOR, plants.reactor(0.75, 3000, 1.0, 5000, 0)),
    "three-inputs, right model": _reactor_case(_REACTOR, _REACTOR),
    "fermenter": _fermenter_case(_FERMENTER, plants.fermenter(1.1, 0.0, 0.62)),
    "boilers": Case(
        plants.boilers((0.92, 0.75, 0.85, 0.7), (0.9, 0.5, 0.7, 0.4), 0.4),
        plants.boilers((0.8, 0.85, 0.8, 0.85), (0.5, 0.8, 0.6, 0.8), 0.25),
        _total("f", 4),
        0.01,
        _each("f", 4, 0.3),
        lambda v: [2.2 - v.steam],
    ),
    "slow kiln": Case(
        plants.kiln(3, 0.25, 9), plants.kiln(1.5, 0.05, 2), lambda v: 0.1 * v.fire - v.good, 0.01, {"fire": 0.1}
    ),
    "mill, linear model": Case(
        plants.mill(True),
        plants.mill(False),
        lambda v: 0.4 * v.speed + 0.2 * v.water - v.fines,
        0.03,
        {"speed": 0.2, "water": 0.2},
    ),
}

_DECAY = cosim.Signal([0, 150], [1.0, 0.7], known="hidden", interpolation="linear")
_VUSSE_MODEL = plants.van_de_vusse(0.6, 0.2, 0.05, 0.03)
# These were run once before the last two changes to the method, which `dryer` and `van de Vusse` showed the need for.
SEEN_ONCE = {
    "second reactor": _reactor_case(
        plants.reactor(1.0, 5000, 0.6, 6000, 0.3), plants.reactor(1.6, 3000, 0.3, 8000, 0), 0.05, 0.015
    ),
    "second reactor, close model": _reactor_case(
        plants.reactor(1.0, 5000, 0.6, 6000, 0.1), plants.reactor(1.1, 4600, 0.5, 6500, 0.05), 0.05, 0.015
    ),
    "van de Vusse, noise understated": _van_de_vusse_case(
        plants.van_de_vusse(0.9, 0.45, 0.15, 0.06), _VUSSE_MODEL, limits=lambda v: [v.a - 1.8], weight=5.0, stated=0.25
    ),
    "van de Vusse, decaying catalyst": _van_de_vusse_case(
        plants.van_de_vusse(_DECAY, 0.4, 0.1, 0.06), _VUSSE_MODEL, late_plant=plants.van_de_vusse(0.75, 0.4, 0.1, 0.06)
    ),
    "wells": Case(
        plants.wells((1.6, 0.7, 1.2, 0.9, 1.4), (0.1, 0.25, 0.1, 0.2, 0.15), (0.2, 0.6, 0.3, 0.5, 0.25)),
        plants.wells((1.0, 1.3, 1.0, 1.3, 1.0), (0.12,) * 5, (0.35,) * 5),
        lambda v: 0.3 * _total("g", 5)(v) - v.oil,
        0.02,
        _each("g", 5, 0.1),
        lambda v: [v.water - 1.55],
        10.0,
    ),
    "dryer": Case(
        plants.dryer(2.2, 0.7),
        plants.dryer(2.0, 1.2),
        lambda v: -v.belt,
        0.01,
        {"belt": 0.5},
        lambda v: [v.moisture - 0.2],
    ),
    "exchangers": Case(
        plants.exchangers((0.1, 0.5, 0.3, 0.15), (80, 130, 110, 90)),
        plants.exchangers((0.35, 0.15, 0.25, 0.3), (110, 100, 100, 100)),
        lambda v: -v.T,
        0.3,
        _each("s", 3, 20.0),
    ),
    "fermenter, right model": _fermenter_case(_FERMENTER, _FERMENTER),
}

# The method has not changed since these were first run.
HELD_OUT = {
    "aeration": Case(
        plants.aeration((1.8, 0.9, 1.3), 0.9),
        plants.aeration((1.2, 1.2, 1.2), 0.7),
        _total("air", 3),
        0.04,
        _each("air", 3, 0.5),
        lambda v: [v.n2 - 1.2],
        20.0,
    ),
    "extractor, close model": Case(
        plants.extractor(1.7, 0.06),
        plants.extractor(2.0, 0.05),
        lambda v: 0.1 * v.solvent + 0.5 * v.lost - v.recovered,
        0.02,
        {"solvent": 0.05, "stirring": 0.05},
    ),
}
FAMILY = {"held out": HELD_OUT, "seen once": SEEN_ONCE, "tuning": TUNING}
