"""The metrics of a run's links, buses and processors.

The *age of information* of a link at time t is t minus the time at which the newest packet that has arrived was sent
(Kaul, Yates and Gruteser 2012). It is a sawtooth: it grows at the rate 1, and drops whenever a newer packet arrives. A
packet that has been overtaken changes nothing. The age starts from zero with the run, so that a link which is slow to
deliver its first packet counts as bad. The *load* of a processor or a bus is the share of the run for which it is busy.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from ..base.arrays import Array

# The dimensions of these metrics.
RESOURCES = ("link", "bus", "processor")


def resource_metrics(run: xr.Dataset) -> dict[str, xr.DataArray]:
    """Return the metrics along ``link``, ``bus`` and ``processor``, for those of them that the run has."""
    end = float(run.time_plant[-1])
    found: dict[str, xr.DataArray] = {}
    if "link" in run.dims:
        rows = [_link_metrics(packets, end) for packets in packets_by_link(run).values()]
        found |= {name: xr.DataArray([row[name] for row in rows], {"link": run.link.values}) for name in rows[0]}
    # A run that failed at time zero has no load.
    duration = end or np.nan
    if "bus" in run.dims:
        busy = []
        for bus, frame_time in zip(run.bus.values, run.bus_frame_time.values):
            # Only that part of a frame counts which lies within the run.
            busy.append(np.clip(end - frame_starts(run, bus), 0, frame_time).sum())
        found["bus_load"] = xr.DataArray(np.array(busy) / duration, {"bus": run.bus.values})
    if "processor" in run.dims:
        load = run.processor_busy.values / (run.processor_cores.values * duration)
        found["processor_load"] = xr.DataArray(load, {"processor": run.processor.values})
    return found


def packets_by_link(run: xr.Dataset) -> dict[str, pd.DataFrame]:
    """Return a table of each link's packets, with the columns ``sent``, ``arrival`` and ``lost``."""
    packets = pd.DataFrame({column: run[f"packet_{column}"].values for column in ("sent", "arrival", "lost")})
    rows = packets.groupby(run.packet_link.values).indices
    return {link: packets.iloc[rows.get(link, [])] for link in run.link.values.tolist()}


def frame_starts(run: xr.Dataset, bus: int) -> Array:
    """Return the times at which a packet got this bus. A lost packet occupies the bus like any other."""
    links = run.link.values[run.link_bus.values == bus]
    starts = run.packet_start.values[np.isin(run.packet_link.values, links)]
    return starts[np.isfinite(starts)]


def _link_metrics(packets: pd.DataFrame, end: float) -> dict[str, float]:
    mean, peak = _age_of_information(packets, end)
    return {
        "age_mean": mean,
        "age_peak": peak,
        "lost_packets": float(packets["lost"].sum()),
        "lost_fraction": float(packets["lost"].mean()),
    }


def _age_of_information(packets: pd.DataFrame, end: float) -> tuple[float, float]:
    """Return the time average and the maximum of the age, from time zero until ``end``."""
    if not end:
        return np.nan, np.nan
    arrived = packets[packets["arrival"] < end].sort_values("arrival")
    # Between one arrival and the next, the age grows linearly from ``lowest`` to ``highest``.
    starts = np.append(0.0, arrived["arrival"])
    durations = np.diff(starts, append=end)
    lowest = starts - np.append(0.0, arrived["sent"].cummax())
    highest = lowest + durations
    mean = np.average((lowest + highest) / 2, weights=durations)
    # Of packets that arrive together, only the newest sets the age.
    return float(mean), float(highest[durations > 0].max())
