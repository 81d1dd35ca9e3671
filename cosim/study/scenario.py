"""A plant, its controllers and the conditions of a run, in one object."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import xarray as xr

from ..base import errors
from ..control.mpc import MPC
from ..control.periodic.base import Periodic
from ..control.schemes import AdvancedStep, Compensated, Plain, RealTimeIteration, Scheme
from ..control.structure import Controller, ControlStructure, controllers
from ..results.schema import NO_MPC
from ..solvers.solver import BACKENDS
from ..timeline.latency import check_latency
from ..timeline.simulate import simulate

SchemeName = Literal["ideal", "plain", "compensated", "advanced-step", "rti"]
SCHEMES: dict[str, type[Scheme]] = {
    "ideal": Plain,
    "plain": Plain,
    "compensated": Compensated,
    "advanced-step": AdvancedStep,
    "rti": RealTimeIteration,
}
_OPTIONS = [name for name in inspect.signature(simulate).parameters if name not in ("plant", "controller")]


class _NotGiven(float):
    """The zero that a latency is unless the scenario has one, told apart from a zero that is asked for."""


_NOT_GIVEN = _NotGiven()


class Scenario:
    """What a scenario function returns: the arguments of `simulate`, kept for later.

    Examples
    --------
    >>> tank = cosim.Model(states={"h": cosim.Var(0.0)}, inputs={"q": cosim.Var(0.0)}, ode=lambda v: {"h": v.q})
    >>> controller = cosim.MPC(tank, lambda v: (v.h - 1) ** 2 + v.q**2, period=1, horizon=3)
    >>> scenario = cosim.Scenario(tank, controller, until=2).with_timing("plain", nlp_latency=0.25)
    >>> scenario.run(solver="sqp").feedback_delay.values.tolist()
    [0.25, 0.25, 0.25]
    """

    def __init__(
        self, plant: Any, controller: Controller | Sequence[Controller], *, until: float, **options: Any
    ) -> None:
        for name in options:
            errors.choice("option", name, _OPTIONS)
        controllers(controller)
        self.plant = plant
        self.controller: Any = controller
        self.options: dict[str, Any] = {"until": errors.positive("until", until)} | options

    def with_timing(self, scheme: str, nlp_latency: Any = _NOT_GIVEN, update_latency: Any = _NOT_GIVEN) -> Scenario:
        """The same scenario with its MPC, if it has one, under a named scheme and with these latencies.

        The schemes are ``plain``, ``compensated``, ``advanced-step``, ``rti``, and ``ideal``, which is
        ``plain`` with no latency in any process. Under the others, a latency that is not given here is kept.
        """
        errors.choice("scheme", scheme, SCHEMES)
        latency = dict(self.options.get("latency") or {})
        for task, given in (("nlp", nlp_latency), ("update", update_latency)):
            latency[task] = latency.get(task, 0.0) if given is _NOT_GIVEN else given
        for task, given in latency.items():
            check_latency(task, given, self._time_units)
        changed = self
        if self._mpc is not None and not isinstance(self._mpc.scheme, SCHEMES[scheme]):
            changed = self._with_mpc(scheme=SCHEMES[scheme]())
        return changed._with(latency={} if scheme == "ideal" else latency)

    def run(self, *, solver: str | None = None, **options: Any) -> xr.Dataset:
        """Simulate, with another solver for the MPC or other arguments of `simulate` if they are given."""
        changed = self
        if solver not in (None, self._solver):
            errors.choice("solver", solver, BACKENDS)
            changed = self._with_mpc(solver=solver)
        return simulate(self.plant, changed.controller, **self._with(**options).options)

    @property
    def _mpc(self) -> MPC | None:
        return next((item for item in controllers(self.controller) if isinstance(item, MPC)), None)

    @property
    def _periodic(self) -> dict[str, Periodic]:
        return {} if self.controller is self._mpc else ControlStructure(self.controller).periodic

    @property
    def _solver(self) -> str:
        return NO_MPC if self._mpc is None else self._mpc.solver

    @property
    def _time_units(self) -> str:
        return getattr(self.plant, "time_units", None) or "s" if self._mpc is None else self._mpc.model.time_units

    def _with(self, **options: Any) -> Scenario:
        return Scenario(self.plant, self.controller, **self.options | options)

    def _with_mpc(self, **changes: Any) -> Scenario:
        found = [replace(item, **changes) if isinstance(item, MPC) else item for item in controllers(self.controller)]
        return Scenario(self.plant, found if isinstance(self.controller, list | tuple) else found[0], **self.options)
