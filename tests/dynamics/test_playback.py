import numpy as np

from cosim.dynamics.playback import delayed_values

# One input, then one signal. The input is delayed by 3 and by 0, and the signal by 5.
DELAYS = [(0, 3), (0, 0), (1, 5)]


def input_at(time):
    return 10.0 * np.expand_dims(time, -1)


def signal_at(time):
    return 100.0 + np.expand_dims(time, -1)


def test_delayed_values_at_one_tick():
    assert delayed_values(DELAYS, 7, np.array([-1.0]), input_at, signal_at) == [40, -1, 102]


def test_a_delayed_input_reaches_back_past_time_zero_but_a_delayed_signal_does_not():
    values = delayed_values(DELAYS, np.array([1, 7]), np.array([[-1.0], [-2.0]]), input_at, signal_at)
    assert np.transpose(values).tolist() == [[-20, -1, 100], [40, -2, 102]]
