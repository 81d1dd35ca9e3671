"""The Wood–Berry distillation column, under a model with wrong gains and lags and no dead times (Tuan et al. 2022).

The outputs are the top and bottom compositions ``x_D`` and ``x_B``. The inputs are the reflux ``R`` and the steam flow
``S``, and the feed ``D`` is an unmeasured disturbance. All are deviations from the operating point.
"""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

import cosim
from cosim import Signal

# The gain, the time constant and the dead time of each transfer function, by output and then by input.
# The paper prints 30 for the last dead time; Wood and Berry have 3.4.
CHANNELS = {
    "x_D": {"R": (12.8, 16.7, 1), "S": (-18.9, 21.0, 3), "D": (3.8, 14.9, 8)},
    "x_B": {"R": (6.6, 10.9, 7), "S": (-19.4, 14.4, 3), "D": (4.9, 13.2, 3)},
}
FEED = Signal([0, 500, 950], [0, 0.25, 0], known="hidden")
SETPOINTS: dict[str, float | Signal] = {"x_D": 1.0, "x_B": Signal([0, 250], [0, 0.5])}


def column(dead_time: bool = True) -> cosim.Model:
    """Return the plant, with or without its dead times."""
    channels = {
        output: {source: ([gain], [lag, 1], delay * dead_time) for source, (gain, lag, delay) in row.items()}
        for output, row in CHANNELS.items()
    }
    return cosim.transfer_functions(channels, disturbances={"D": FEED}, time_units="min")


def _model() -> cosim.Model:
    """Return the controller's model, the paper's Eq. 26.

    The states are scaled as in its Eq. 28, since the tuning of the Kalman filters depends on that.
    """
    gains = np.array([6.4, 13.2, -12.6, -29.1])
    lags = np.array([25.05, 7.267, 42.0, 7.2])
    b = np.array([[0.5, 0], [1, 0], [0, 0.5], [0, 2]])
    c = np.array([[1, 0, 1, 0], [0, 1, 0, 1]]) * gains / lags / b.sum(axis=1)
    names: dict[str, Any] = {"inputs": ["R", "S"], "outputs": ["x_D", "x_B"]}
    return cosim.state_space(np.diag(-1 / lags), b, c, period=1.0, time_units="min", **names)


plant = column()
model = _model()


def scenario(
    *,
    method: Literal["dks", "tatjewski", "augmented"] = "dks",
    tuning: Literal["robust", "printed"] = "robust",
    dead_time: bool = True,
    scheme: cosim.SchemeName = "ideal",
    nlp_latency: float | str = 0.5,
    update_latency: float | str = 0.001,
    until: float = 1400.0,
) -> cosim.Scenario:
    """Three kinds of linear offset-free MPC on the Wood–Berry column. The printed tuning is unstable.

    Parameters
    ----------
    method : {"dks", "tatjewski", "augmented"}
        The estimator: `cosim.DisturbanceKalmanState`, `cosim.Tatjewski`, or a `cosim.Kalman` filter whose state is
        augmented with disturbances.
    tuning : {"robust", "printed"}
        A tuning that is stable with the plant's dead times, or the one that the paper prints.
    dead_time : bool
        Whether the plant has its dead times.
    scheme : str
        How the controller handles its computing delay: one of the names in `cosim.SchemeName`.
    nlp_latency, update_latency : float or str
        The time that a full solve and a feedback update take, in minutes, or any other latency that `cosim.simulate`
        accepts. The scheme ``"ideal"`` ignores them.
    until : float
        The length of the run, in minutes.

    Returns
    -------
    Scenario
        The plant, the controller and the options of the run.

    Raises
    ------
    InputError
        If a setting is invalid.

    Examples
    --------
    >>> from cosim.models import wood_berry
    >>> type(wood_berry.scenario(method="tatjewski").controller.estimator).__name__
    'Tatjewski'
    """
    robust = tuning == "robust"
    covariances: dict[str, Any] = {"Q": 1e-6, "R": 0.1, "P0": 1.0}
    estimator = {
        "dks": cosim.DisturbanceKalmanState(cosim.Kalman(**covariances), gain=0.1 if robust else 1.0),
        "tatjewski": cosim.Tatjewski(cosim.Kalman(**covariances)),
        "augmented": cosim.Kalman(**covariances, Qd=1e-2 if robust else 1e-6, Pd0=1.0),
    }[method]
    cost = cosim.Tracking(SETPOINTS, first_weights=5.0, input_weights=100.0 if robust else 20.0)
    controller = cosim.MPC(model, cost, horizon=10, control_horizon=6, estimator=estimator)
    return cosim.Scenario(column(dead_time), controller, until=until).with_timing(scheme, nlp_latency, update_latency)
