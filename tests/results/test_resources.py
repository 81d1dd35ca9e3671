"""The age of information, losses and loads, against values worked out by hand."""

import pytest

import cosim
from cosim import Link

PLANT = cosim.Model(states={"x": 0.0}, inputs={"u": 0.0}, ode=lambda v: {"x": v.u - v.x})
LOOP = cosim.PID("x", "u", setpoint=1, gain=0.5, period=1, name="pid")


@pytest.mark.parametrize(
    ("link", "mean", "peak", "lost"),
    [
        # The age rises to 1.5, makes four more teeth from 0.5 to 1.5, and half a tooth up to 1.
        (Link(delay=0.5), (1.5 * 0.75 + 4 * 1 + 0.5 * 0.75) / 6, 1.5, 0),
        (Link(loss=[False, True, True]), 1.5, 3, 4),
        # The packets of the times 1, 3 and 5 arrive at once, and overtake the others.
        (Link(delay=[2.5, 0]), (0.5 + 2 + 2 + 0.5) / 6, 2, 0),
        # The packets arrive in pairs, at the times 1, 3 and 5.
        (Link(delay=[1, 0]), (0.5 + 2 + 2 + 0.5) / 6, 2, 0),
        (Link(loss=1), 3, 6, 7),
    ],
)
def test_the_age_of_information_and_the_losses(link, mean, peak, lost):
    run = cosim.simulate(PLANT, LOOP, until=6, links={"u": link})
    found = cosim.metrics(run).sel(link="u")
    actual = [found[name].item() for name in ("age_mean", "age_peak", "lost_packets", "lost_fraction")]
    assert actual == pytest.approx([mean, peak, lost, lost / 7])
    assert f"{lost} of 7 packets lost" in cosim.summary(run)


def test_a_load_counts_only_the_time_within_the_run():
    bus = cosim.Bus(0.2)
    links = {"x": Link(bus=bus, loss=0.5), "u": Link(bus=bus)}
    computer = cosim.Processor(cores=2, speed=2)
    task = cosim.Task(lambda time, values: {"u": time}, period=1, writes=["u"])
    run = cosim.simulate(PLANT, task, until=2.1, links=links, latency={"task": 0.6}, processors=computer)
    found = cosim.metrics(run)
    assert found.bus_load.item() == pytest.approx((4 * 0.2 + 0.1) / 2.1)
    assert found.processor_load.item() == pytest.approx((2 * 0.3 + 0.1) / 2.1 / 2)
