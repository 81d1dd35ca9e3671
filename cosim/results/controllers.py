"""The controllers of a stored run: which there are, and one MPC's part of the run.

A run with several MPCs keeps each one's own variables under its name, as in ``boiler_x_hat``, and calls its processes
``boiler.nlp`` and so on. The attribute ``mpcs`` lists the names that each MPC's model uses. From these,
`select_controller` builds a dataset in the form of a run with a single MPC. The metrics, the summary and the plots use
such parts, so they need to know only that one form.
"""

from __future__ import annotations

import json
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..base import errors
from ..base.errors import InputError
from .kinds import is_run, refuse_study
from .recorder import storable, text
from .schema import METRIC_PREFIX, MPC_PROCESSES, NO_MPC, OWN_DIMENSIONS, OWN_NAMES, SETPOINT, UNNAMED_MPC

# The dimensions that all controllers share, and whose labels are names of variables, signals or constraints.
_SHARED_DIMENSIONS = ("plant_state", "plant_algebraic", "signal", "constraint", "bounded", "moving_bounded")


def named_mpcs(run: xr.Dataset) -> dict[str, dict[str, Any]]:
    """Return the description of each MPC that has a name, from the run's attribute ``mpcs``."""
    return dict(json.loads(run.attrs.get("mpcs", "{}")))


def processes(run: xr.Dataset) -> list[str]:
    """Return the names of a run's processes: those of its MPCs, and then the other controllers."""
    names = json.loads(run.attrs["latency"])
    return [name for name in names if run.attrs["scheme"] != NO_MPC or name not in MPC_PROCESSES]


def mpc_processes(run: xr.Dataset) -> dict[str, tuple[str, str]]:
    """Return the MPC and the bare name of each MPC's processes, as in ``{"boiler.nlp": ("boiler", "nlp")}``.

    An MPC without a name has the empty one.
    """
    names = list(named_mpcs(run)) or [""]
    return {f"{name}.{bare}" if name else bare: (name, bare) for name in names for bare in MPC_PROCESSES}


def variable_prefixes(run: xr.Dataset) -> dict[str, str]:
    """Return, by each MPC's name, what stands in front of its own variables.

    Unless there are several MPCs, the run's own variables are meant, and the result is ``{"": ""}``.
    """
    names = named_mpcs(run)
    return {name: f"{name}_" for name in names} if len(names) > 1 else {"": ""}


def at_all_samples(run: xr.Dataset, variable: str) -> np.ndarray:
    """Return the values of ``u_source`` or ``feedback_delay``. Those of several MPCs are joined into one array."""
    return np.concatenate([run[prefix + variable].values for prefix in variable_prefixes(run).values()])


def select_controller(run: xr.Dataset, name: str) -> xr.Dataset:
    """Return one MPC's part of a run, as an ordinary run on which every metric and plot works.

    The part has that MPC's samples, inputs, outputs, estimates, plans and modifiers under their usual names, and its
    jobs as ``nlp``, ``estimator`` and so on. It has the MPC's own cost, set-points, constraints and links. If the run
    was given a ``cost=``, the part has that cost.

    Left out are the plant's variables that only other MPCs name, and what belongs to the whole run: stored metrics,
    the plant's optimum under several MPCs, and any processor or bus that other controllers use too.

    Parameters
    ----------
    run : xarray.Dataset
        A result of `simulate` or `load`.
    name : str
        The MPC's name. An MPC without one is called ``"nlp"``, and its part is the whole run.

    Returns
    -------
    xarray.Dataset
        The part. ``run`` is not changed.

    Raises
    ------
    InputError
        If ``run`` is not a whole run, or has no MPC of that name.

    Examples
    --------
    >>> def lags(*names):
    ...     states = dict.fromkeys(names, 0.0)
    ...     inputs = {f"u_{x}": 0.0 for x in names}
    ...     return cosim.Model(states=states, inputs=inputs, ode=lambda v: {x: v[f"u_{x}"] - v[x] for x in names})
    >>> fast = cosim.MPC(lags("a"), cosim.Tracking({"a": 1.0}), period=1, horizon=2, solver="sqp", name="fast")
    >>> slow = cosim.MPC(lags("b"), cosim.Tracking({"b": 1.0}), period=2, horizon=2, solver="sqp", name="slow")
    >>> part = cosim.select_controller(cosim.simulate(lags("a", "b"), [fast, slow], until=4), "slow")
    >>> part.time.values.tolist(), part.input.values.tolist()
    ([0.0, 2.0, 4.0], ['u_b'])
    """
    refuse_study(run)
    if not is_run(run):
        raise InputError("A controller can be selected only from a whole run, as simulate or load returns it.")
    if run.attrs["scheme"] == NO_MPC:
        raise InputError(
            f"Only an MPC can be selected, and this run has none. It has {errors.listing(processes(run))}."
        )
    mpcs = named_mpcs(run)
    errors.choice("MPC", name, list(mpcs) or [UNNAMED_MPC])
    if not mpcs:
        return run.copy()
    mpc = mpcs[name]
    part = run.drop_vars([variable for variable in run.data_vars if str(variable).startswith(METRIC_PREFIX)])
    part = part.drop_vars("input_controller", errors="ignore").sel(input=mpc["inputs"], output=mpc["outputs"])
    if len(mpcs) > 1:
        part = _with_own_variables(part, name, mpcs)
    part = _with_own_labels(part, name, mpcs, run.input.values.tolist())
    part = _with_own_jobs(part, name)
    part = _with_own_links(part, [*mpc["inputs"], *mpc["outputs"], *mpc["signals"], *mpc["plans"]])
    part = _with_own_readings(part, mpc["signals"])

    latencies = json.loads(run.attrs["latency"])
    own = {key: mpc[key] for key in ("scheme", "solver", "period")}
    own["latency"] = {bare: latencies[f"{name}.{bare}"] for bare in MPC_PROCESSES}
    # That of a loaded file names dimensions that the part no longer has.
    part.encoding = {}
    part.attrs = {key: value for key, value in run.attrs.items() if key != "mpcs"} | storable(own)
    return part


def _with_own_variables(run: xr.Dataset, name: str, mpcs: Collection[str]) -> xr.Dataset:
    """Replace the run's samples and cost by the variables of the MPC ``name``, and drop those of the other ``mpcs``."""
    own = {}
    for bare in OWN_NAMES:
        if f"{name}_{bare}" in run.variables:
            stored = run.variables[f"{name}_{bare}"]
            dims = [dim if dim == "time_plant" else str(dim).removeprefix(f"{name}_") for dim in stored.dims]
            own[bare] = xr.Variable(dims, stored.values, stored.attrs)
    prefixed = [f"{mpc}_{bare}" for mpc in mpcs for bare in OWN_NAMES]
    shared = run.drop_vars(prefixed, errors="ignore").drop_dims(["time", "time_modifier"], errors="ignore")
    coordinates = {bare: own.pop(bare) for bare in list(own) if bare.removesuffix("_units") in OWN_DIMENSIONS}
    return shared.assign_coords(coordinates).assign(own)


def _with_own_labels(run: xr.Dataset, name: str, mpcs: Mapping[str, Any], all_inputs: list[str]) -> xr.Dataset:
    """Drop the plant states, signals, constraints and bounds that only other controllers name.

    A label such as ``boiler.T setpoint`` loses the prefix of the MPC ``name``, and replaces the bare label if there is
    one. The set-points of other controllers are dropped, even if they are for an output of this MPC.
    """

    def names_in(mpc: Mapping[str, Any]) -> set[str]:
        return {*mpc["inputs"], *mpc["outputs"], *mpc["states"], *mpc["signals"]}

    foreign = set(all_inputs).union(*map(names_in, mpcs.values())) - names_in(mpcs[name])
    prefixes = tuple(f"{mpc}." for mpc in mpcs)
    for dim in (dim for dim in _SHARED_DIMENSIONS if dim in run.dims):
        labels = run[dim].values.tolist()
        # The index of each label that is kept, by its new text.
        kept = {}
        for i, label in enumerate(labels):
            is_other_setpoint = dim == "signal" and label.endswith(SETPOINT) and label not in mpcs[name]["signals"]
            may_have_prefix = len(mpcs) > 1 and dim in ("signal", "constraint")
            if may_have_prefix and label.startswith(prefixes):
                if label.startswith(f"{name}."):
                    kept[label.removeprefix(f"{name}.")] = i
            elif label not in foreign and not is_other_setpoint:
                kept.setdefault(label, i)
        if kept:
            run = run.isel({dim: list(kept.values())}).assign_coords({dim: text(list(kept))})
        elif dim != "plant_state":
            run = run.drop_dims(dim)
    return run


def _with_own_jobs(run: xr.Dataset, name: str) -> xr.Dataset:
    """Keep the jobs of the MPC ``name``, under their bare names, and the processors that run nothing else."""
    is_own = np.isin(run.job_task.values, [f"{name}.{bare}" for bare in MPC_PROCESSES])
    run = _keep_users(run, "job", is_own, "processor", "job_processor")
    tasks = [task.removeprefix(f"{name}.") for task in run.job_task.values.tolist()]
    run = run.assign(job_task=("job", text(tasks), run.job_task.attrs))
    return run.assign_coords(job=np.arange(len(tasks)))


def _with_own_links(run: xr.Dataset, names: Collection[str]) -> xr.Dataset:
    """Keep the links that carry any of the ``names``, their packets, and the buses that no other link crosses."""
    if "link" not in run.dims:
        return run
    is_own = np.array([any(carries(link, name) for name in names) for link in run.link.values.tolist()])
    if not is_own.any():
        return run.drop_dims(["link", "packet", "bus"], errors="ignore")
    run = _keep_users(run, "link", is_own, "bus", "link_bus")
    run = run.isel(packet=np.isin(run.packet_link.values, run.link.values))
    return run.assign_coords(packet=np.arange(run.sizes["packet"]))


def carries(link: str, name: str) -> bool:
    """Return whether the link of this label carries the scalar ``name``, on its own or as an entry of a vector."""
    return any(f", {carried}, " in f", {link}, " for carried in (name, name.partition("[")[0]))


def _keep_users(run: xr.Dataset, users: str, is_kept: np.ndarray, resource: str, numbers: str) -> xr.Dataset:
    """Keep some jobs or links, and the processors or buses that only they use.

    ``users`` and ``resource`` are the two dimensions. ``is_kept`` has an entry for each user, and the variable
    ``numbers`` says which resource each one uses. The resources that are kept are numbered anew from zero.
    """
    selected = run.isel({users: is_kept})
    if resource not in run.dims:
        return selected
    used = run[numbers].values
    exclusive = [number for number in run[resource].values if number in used[is_kept] and number not in used[~is_kept]]
    if not exclusive:
        return selected.drop_dims(resource).drop_vars(numbers)
    renumbered = np.full(is_kept.sum(), np.nan)
    for new, old in enumerate(exclusive):
        renumbered[used[is_kept] == old] = new
    selected = selected.sel({resource: exclusive}).assign_coords({resource: np.arange(len(exclusive))})
    return selected.assign({numbers: selected[numbers].copy(data=renumbered)})


def _with_own_readings(run: xr.Dataset, signals: Collection[str]) -> xr.Dataset:
    """Keep the times at which the MPC's outputs were read, and what other controllers wrote to its ``signals``."""
    if "y_sensor" in run:
        is_sample = np.isin(run.time_sensor.values, run.time.values)
        run = run.isel(time_sensor=is_sample | run.y_sensor.notnull().any("output").values)
    if "written" not in run:
        return run
    received = [name for name in run.written_name.values.tolist() if name in signals]
    if not received:
        return run.drop_dims(["time_written", "written_name"])
    run = run.sel(written_name=received)
    return run.isel(time_written=run.written.notnull().any("written_name").values)
