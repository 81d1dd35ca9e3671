"""A plant, its controllers and the conditions of a run, in one object."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal

import xarray as xr

from ..base import errors
from ..base.readable import ConstructorCall, Readable
from ..control.mpc import MPC
from ..control.periodic.base import Periodic
from ..control.schemes import AdvancedStep, Compensated, Plain, RealTimeIteration, Scheme
from ..results.schema import NO_MPC
from ..solvers.solver import BACKENDS
from ..timeline.controllers.structure import Description, controller_names, descriptions
from ..timeline.scheduling.latency import check_latency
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
    """The default of a latency argument. It equals zero, but can be told apart from a zero that the caller passes."""


_NOT_GIVEN = _NotGiven()


class TimingLatencies(dict[str, Any]):
    """The option ``latency`` as `Scenario.with_timing` leaves it.

    ``kept`` names the latencies that it took over from the scenario. The releases set these to zero, which
    must be known to recognise their sweep folders.
    """

    kept: tuple[str, ...] = ()


class Scenario(Readable):
    """A plant, its controllers and the other arguments of `simulate`, kept to be run later.

    A scenario function takes settings as keyword arguments and returns one of these. `sweep`, `find_delay_margin` and
    the command line work with such functions.

    Parameters
    ----------
    plant : Model or object
        The plant, as for `simulate`.
    controller : MPC, PID, Schedule, Task, or a list of them
        The controllers, as for `simulate`.
    until : float
        The length of the run, in the model's time units.
    **options : dict
        Any other keyword arguments of `simulate`.

    Raises
    ------
    InputError
        If an option is unknown, ``until`` is not positive, or ``controller`` is not a controller.

    Examples
    --------
    >>> tank = cosim.Model(states={"h": cosim.Var(0.0)}, inputs={"q": cosim.Var(0.0)}, ode=lambda v: {"h": v.q})
    >>> controller = cosim.MPC(tank, lambda v: (v.h - 1) ** 2 + v.q**2, period=1, horizon=3)
    >>> scenario = cosim.Scenario(tank, controller, until=2).with_timing("plain", nlp_latency=0.25)
    >>> scenario.run(solver="sqp").feedback_delay.values.tolist()
    [0.25, 0.25, 0.25]
    """

    def __init__(
        self, plant: Any, controller: Description | Sequence[Description], *, until: float, **options: Any
    ) -> None:
        for name in options:
            errors.choice("option", name, _OPTIONS)
        descriptions(controller)
        self.plant = plant
        self.controller: Any = controller
        self.options: dict[str, Any] = {"until": errors.positive("until", until)} | options

    def _shown_as(self) -> ConstructorCall:
        return type(self), {"plant": self.plant, "controller": self.controller} | self.options

    def with_timing(self, scheme: str, nlp_latency: Any = _NOT_GIVEN, update_latency: Any = _NOT_GIVEN) -> Scenario:
        """Return the same scenario with all its MPCs under a named scheme and with these latencies.

        Parameters
        ----------
        scheme : {"ideal", "plain", "compensated", "advanced-step", "rti"}
            ``"ideal"`` is ``"plain"`` with no latency in any process. An MPC that already has the named scheme keeps
            that scheme's options.
        nlp_latency, update_latency : float, str or distribution, optional
            The computing times of the full solve and of the fast update, in any form that `simulate` takes. Each
            applies to every MPC, also to one with an entry of its own such as ``"boiler.nlp"``. One that is not given
            keeps the scenario's values, or else is zero.

        Returns
        -------
        Scenario
            A copy. This scenario is not changed.

        Raises
        ------
        InputError
            If the scheme is unknown or a latency is invalid.
        """
        errors.choice("scheme", scheme, SCHEMES)
        latency = TimingLatencies(self.options.get("latency") or {})
        for task, given in (("nlp", nlp_latency), ("update", update_latency)):
            if given is not _NOT_GIVEN:
                latency[task] = given
                for mpc in self._mpcs:
                    latency.pop(f"{mpc.name}.{task}", None)
            elif task in latency:
                latency.kept += (task,)
            else:
                latency[task] = 0.0
        for task, given in latency.items():
            check_latency(task, given, self._time_units)
        wanted = SCHEMES[scheme]
        changed = self._with_mpcs(lambda mpc: mpc if isinstance(mpc.scheme, wanted) else replace(mpc, scheme=wanted()))
        return changed._with(latency={} if scheme == "ideal" else latency)

    def run(self, *, solver: str | None = None, **options: Any) -> xr.Dataset:
        """Simulate the scenario.

        Parameters
        ----------
        solver : {"gekko", "ipopt", "sqp"}, optional
            A solver to use in place of each MPC's own.
        **options : dict
            Keyword arguments of `simulate`, which replace the scenario's for this run.

        Returns
        -------
        xarray.Dataset
            The run, as `simulate` returns it.

        Raises
        ------
        InputError
            If the solver or an option is unknown or invalid.
        """
        return simulate(self.plant, self._with_solver(solver).controller, **self._with(**options).options)

    @property
    def _mpcs(self) -> list[MPC]:
        return [item for item in descriptions(self.controller) if isinstance(item, MPC)]

    @property
    def _mpc(self) -> MPC | None:
        """The first MPC. The releases allowed no second one."""
        return next(iter(self._mpcs), None)

    @property
    def _periodic(self) -> dict[str, Periodic]:
        found = descriptions(self.controller)
        return {name: item for name, item in zip(controller_names(found), found) if isinstance(item, Periodic)}

    @property
    def _solver(self) -> str:
        """The solvers, as the attribute of a run names them."""
        return " + ".join(dict.fromkeys(mpc.solver for mpc in self._mpcs)) or NO_MPC

    @property
    def _time_units(self) -> str:
        return getattr(self.plant, "time_units", None) or "s" if self._mpc is None else self._mpc.model.time_units

    def _with(self, **options: Any) -> Scenario:
        return Scenario(self.plant, self.controller, **self.options | options)

    def _with_solver(self, solver: str | None) -> Scenario:
        if solver is None or solver == self._solver:
            return self
        errors.choice("solver", solver, BACKENDS)
        return self._with_mpcs(lambda mpc: mpc if mpc.solver == solver else replace(mpc, solver=solver))

    def _with_mpcs(self, change: Callable[[MPC], MPC]) -> Scenario:
        """Return a copy in which each MPC is replaced by what ``change`` returns for it."""
        found = [change(item) if isinstance(item, MPC) else item for item in descriptions(self.controller)]
        return Scenario(self.plant, found if isinstance(self.controller, list | tuple) else found[0], **self.options)
