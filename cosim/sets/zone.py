"""Tracking a zone in place of a set-point (Decardi-Nelson and Liu, Eq. 5 and 9)."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import casadi as ca
import numpy as np

from ..base import errors
from ..base.errors import InputError
from ..problems.criteria import Criteria, Instant, Term
from ..problems.stage import Stage
from .polytope import Polytope, Region, polytope


@dataclass(frozen=True, eq=False)
class Zone:
    """Adds ``l1``·‖e‖₁ + ``l2``·‖e‖₂² to the cost, where e is the way from the states or outputs into a region.

    Parameters
    ----------
    region
        A box, as (min, max) by name, or a `Polytope`.
    l1, l2
        The weights c1 and c2.
    target
        The region in which the steady-state target must lie. By default ``region``; a smaller one keeps the
        target away from the edge.

    Examples
    --------
    The cost pushes x up with a slope of 1. Beyond the zone, the penalty's slope 2 · l2 · e balances that at e = 0.1.

    >>> store = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, step=lambda v: {"x": v.x + v.u}, period=1)
    >>> zone = cosim.Zone({"x": (-1, 1)}, l2=5)
    >>> controller = cosim.MPC(store, lambda v: -v.x, zone=zone, horizon=5, solver="sqp")
    >>> round(cosim.simulate(store, controller, until=3).y[-1].item(), 3)
    1.1
    """

    region: Region
    _: KW_ONLY
    l1: float = 0.0
    l2: float = 0.0
    target: Region | None = None

    def __post_init__(self) -> None:
        if errors.non_negative("l1", self.l1) + errors.non_negative("l2", self.l2) == 0:
            raise InputError("A zone needs a weight: give l1=, l2= or both.")
        object.__setattr__(self, "region", polytope("A zone", self.region))
        object.__setattr__(self, "target", polytope("A zone's target", self.target or self.region))


class ZoneTerm(Term):
    """``duration`` is what a cost per unit time is multiplied by in one stage."""

    def __init__(self, zone: Zone, criteria: Criteria, duration: float) -> None:
        assert isinstance(zone.region, Polytope) and isinstance(zone.target, Polytope)
        self._zone, self._region, self._target, self._duration = zone, zone.region, zone.target, duration
        self._values, self._targeted = (criteria.lookup(p.names, "the zone") for p in (zone.region, zone.target))
        self._scale, self._target_scale = criteria.scale_of(self._values), criteria.scale_of(self._targeted)
        self._guess = np.clip(criteria.initial_value(self._values), *np.array(list(zone.region.bounds().values())).T)

    def add_to_horizon(self, stage: Stage, end: Instant) -> None:
        zone, nearest = self._zone, stage.free("zone", self._scale, self._guess)
        _confine(stage, "the zone", self._region, nearest, self._scale)
        way = self._values(*end) - nearest
        stage.cost += self._duration * zone.l2 * ca.sumsqr(way)
        if zone.l1:
            length = stage.free("zone distance", self._scale, 0 * self._scale)
            labels = [f"the distance of {name!r} from the zone" for name in self._region.names]
            for sign in (1, -1):
                stage.constrain("zone", labels, sign * way - length, -np.inf, 0.0, self._scale)
            stage.cost += self._duration * zone.l1 * ca.sum1(length)

    def add_to_target(self, stage: Stage, steady: Instant) -> None:
        _confine(stage, "the target's zone", self._target, self._targeted(*steady), self._target_scale)


def _confine(stage: Stage, what: str, region: Polytope, values: ca.SX, scale: np.ndarray) -> None:
    labels = [f"the limit of {what} on {errors.listing(np.array(region.names)[row != 0])}" for row in region.normals]
    rows = ca.sparsify(ca.DM(region.normals)) @ values - region.offsets
    stage.constrain("zone", labels, rows, -np.inf, 0.0, np.abs(region.normals * scale).max(axis=1))
