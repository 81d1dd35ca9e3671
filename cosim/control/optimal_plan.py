"""Open-loop optimal control: one solve of a controller's problem, returned as a dataset."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import xarray as xr

from ..base import errors
from ..base.errors import NumericalError
from ..problems.tree import ScenarioTree
from ..results.recorder import text
from ..solvers.backend import explain
from .mpc import MPC
from .planning.plan import Plan


def optimal_plan(controller: MPC) -> xr.Dataset:
    """Solve the controller's problem once, from its model's initial state and input at time zero.

    Parameters
    ----------
    controller : MPC
        Its scheme plays no part.

    Returns
    -------
    xarray.Dataset
        The inputs ``u`` over ``time``, the start of each interval; the states ``x`` over ``time_state``, which
        includes the horizon's end; and the scalar ``cost``, with every term of the horizon problem.

        Of a scenario tree, ``u`` and ``x`` are the scenario nearest to the model, and ``cost`` is the mean. All are in
        ``u_tree`` and ``x_tree``, over ``scenario`` too, and ``p_tree`` has their uncertain parameters.

    Raises
    ------
    InputError
        If the controller is no `MPC`.
    NumericalError
        If no plan is found. The message says why.

    Examples
    --------
    The cheapest way to 6 in three steps is three equal moves.

    >>> store = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, step=lambda v: {"x": v.x + v.u}, period=1)
    >>> controller = cosim.MPC(
    ...     store, lambda v: v.u**2, terminal_constraints=lambda v: [v.x == 6], horizon=3, solver="sqp"
    ... )
    >>> plan = cosim.optimal_plan(controller)
    >>> plan.u.sel(input="u").round(3).values.tolist(), round(plan.cost.item(), 3)
    ([2.0, 2.0, 2.0], 12.0)
    """
    errors.instance("The controller", controller, MPC, "a cosim.MPC")
    planner = controller._planner()
    model = planner.model
    tree = planner.problem.tree
    problem = planner.problem.horizon if tree is None else tree.problem
    try:
        with np.errstate(all="ignore"):
            plan = planner.solve(planner.situation(planner.initial, 0.0, 0.0, model.inputs.initial), None, 0)
    except NumericalError as error:
        raise NumericalError(f"No plan was found: {explain(error)}") from None
    if plan.note:
        warnings.warn(f"The plan is not the optimum as posed ({plan.note}).", RuntimeWarning, stacklevel=2)
    times = planner.period * np.arange(len(plan.moves) + 1)
    unit = {"units": model.time_units}
    result = xr.Dataset(
        {
            "u": (("time", "input"), plan.moves, {"long_name": "input, held for one period"}),
            "x": (("time_state", "state"), plan.states, {"long_name": "state"}),
            "cost": ((), plan.horizon.point.cost * problem.cost_scale),
        },
        {
            "time": ("time", times[:-1], unit),
            "time_state": ("time_state", times, unit),
            "input": text(model.inputs.labels),
            "input_units": ("input", text(model.inputs.units)),
            "state": text(model.states.labels),
            "state_units": ("state", text(model.states.units)),
        },
        {"solver": plan.solver, "message": plan.note},
    )
    return result if tree is None else result.assign(_scenarios(tree, plan)).assign_coords(parameter=text(tree.names))


def _scenarios(tree: ScenarioTree, plan: Plan) -> dict[str, Any]:
    """The dataset's variables with the trajectory of each scenario, from the tree's root to one of its leaves."""
    branches = tree.branches(len(plan.moves))
    single = tree.single
    u = tree.inputs(plan.horizon.iterate) * single.scale[single.variables["u"]]
    states = plan.horizon.states[np.pad(branches.paths + 1, ((0, 0), (1, 0)))]
    return {
        "u_tree": (("scenario", "time", "input"), u[branches.paths], {"long_name": "input"}),
        "x_tree": (("scenario", "time_state", "state"), states, {"long_name": "state"}),
        "p_tree": (("scenario", "time", "parameter"), tree.values[branches.way[branches.paths]]),
    }
