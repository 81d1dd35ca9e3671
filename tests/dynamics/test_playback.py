import numpy as np

import cosim
from cosim.dynamics.playback import Playback, RecordedData, delayed_values
from cosim.modeling.model import equations

# One input, then one signal. The input is delayed by 3 and by 0, and the signal by 5.
DELAYS = [(0, 3), (0, 0), (1, 5)]


def input_at(time):
    return 10.0 * np.expand_dims(time, -1)


def signal_at(time):
    return 100.0 + np.expand_dims(time, -1)


def test_delayed_values_at_one_tick():
    assert delayed_values(DELAYS, 7, np.array([-1.0]), input_at, signal_at) == [40, -1, 102]


def test_delayed_values_at_several_times():
    values = delayed_values(DELAYS, np.array([1, 7]), np.array([[-1.0], [-2.0]]), input_at, signal_at)
    assert np.transpose(values).tolist() == [[-20, -1, 96], [40, -2, 102]]


def test_a_delayed_input_reaches_back_past_time_zero_but_a_delayed_signal_does_not():
    model = cosim.Model(
        states={"x": 0.0},
        inputs={"u": 0.0},
        parameters={"d": cosim.Signal([-9, 0, 2], [99, 100, 102])},
        delays={"late_u": ("u", 3), "late_d": ("d", 5)},
        ode=lambda v: {"x": v.late_u + v.late_d},
    )
    u = np.array([[1.0], [2.0]])
    playback = Playback(equations(model), RecordedData(np.array([0.0, 7.0]), u, u, u, np.array([-20.0]), {}))
    assert playback.at(np.array([1.0, 7.0]))[1][:, 1:].tolist() == [[-20, 100], [1, 102]]
