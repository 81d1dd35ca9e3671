"""Zone tracking: a penalty on the distance from a region, in place of a set-point.

`Zone` is the user's description. `ZoneTerm` adds its penalty to each stage of the controller's problem, and confines
the steady-state target to the region (Decardi-Nelson and Liu, Eq. 9 and Eq. 5).
"""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import casadi as ca
import numpy as np

from ..base import errors
from ..base.errors import InputError
from ..base.readable import Readable
from ..problems.criteria import Criteria, Instant, Term
from ..problems.stage import Stage
from .polytope import Polytope, Region, polytope


@dataclass(frozen=True, eq=False)
class Zone(Readable):
    """A penalty in an MPC's cost for leaving a region of states or outputs.

    The penalty is the least value of ``l1``·‖e‖₁ + ``l2``·‖e‖₂², where e is the difference between the predicted
    values and a point of the region. It is zero inside the region.

    Parameters
    ----------
    region : dict or Polytope
        The zone. A dict describes a box, as (min, max) by name, in which None means no limit.
    l1, l2 : float
        The weights of the 1-norm and of the squared 2-norm. At least one must be positive.
    target : dict or Polytope, optional
        The region in which the steady-state target must lie. By default it is ``region``. A smaller one keeps the
        target away from the zone's boundary.

    Raises
    ------
    InputError
        If a weight is negative, both weights are zero, or a region is malformed or empty.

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
    """A `Zone` as part of a controller's problems.

    The penalty is a cost rate. ``duration`` is the factor that turns a cost rate into the cost of one stage.
    """

    def __init__(self, zone: Zone, criteria: Criteria, duration: float) -> None:
        assert isinstance(zone.region, Polytope) and isinstance(zone.target, Polytope)
        self._zone = zone
        self._region = zone.region
        self._target = zone.target
        self._duration = duration
        # The variables that each region restricts, as functions of an `Instant`.
        self._values = criteria.lookup(zone.region.names, "the zone")
        self._target_values = criteria.lookup(zone.target.names, "the zone")
        self._scale = criteria.scale_of(self._values)
        self._target_scale = criteria.scale_of(self._target_values)
        lower, upper = np.array(list(zone.region.bounds().values())).T
        self._guess = np.clip(criteria.initial_value(self._values), lower, upper)

    def add_to_horizon(self, stage: Stage, end: Instant) -> None:
        # The optimiser chooses a point of the region, and minimising the penalty makes it the nearest one.
        nearest = stage.free("zone", self._scale, self._guess)
        _confine(stage, "the zone", self._region, nearest, self._scale)
        error = self._values(*end) - nearest
        stage.cost += self._duration * self._zone.l2 * ca.sumsqr(error)
        if self._zone.l1:
            # The 1-norm is made smooth by slack variables, each of which is at least ±error.
            slacks = stage.free("zone distance", self._scale, np.zeros_like(self._scale))
            labels = [f"the distance of {name!r} from the zone" for name in self._region.names]
            for sign in (1, -1):
                stage.constrain("zone", labels, sign * error - slacks, -np.inf, 0.0, self._scale)
            stage.cost += self._duration * self._zone.l1 * ca.sum1(slacks)

    def add_to_target(self, stage: Stage, steady: Instant) -> None:
        _confine(stage, "the target's zone", self._target, self._target_values(*steady), self._target_scale)


def _confine(stage: Stage, what: str, region: Polytope, values: ca.SX, scale: np.ndarray) -> None:
    """Constrain ``values``, whose scales are ``scale``, to a region. ``what`` names the region in error messages."""
    labels = [f"the limit of {what} on {errors.listing(np.array(region.names)[row != 0])}" for row in region.normals]
    rows = ca.sparsify(ca.DM(region.normals)) @ values - region.offsets
    stage.constrain("zone", labels, rows, -np.inf, 0.0, np.abs(region.normals * scale).max(axis=1))
