"""What a link does to packets, whatever they carry."""

import itertools

import numpy as np
import pytest
import scipy.stats
from timeline.linear_loops import acting, assert_close, clock_plant, counter, integrator, watcher
from toys import lag, regulator

import cosim
from cosim import Bus, InputError, Link, Sensor

# The packets sent at 0 to 5 arrive at 2.5, 1.2, 2.1, 6.4, 4 and 5.7.
OVERTAKING = [2.5, 0.2, 0.1, 3.4, 0, 0.7]


def packets(link, count, seed=0):
    return cosim.simulate(integrator(), counter(), until=count - 1, links={"u": link}, seed=seed)


def test_an_actuator_keeps_the_command_that_was_sent_last():
    run = packets(Link(delay=OVERTAKING), 8)
    assert_close(run.packet_arrival[:6], [2.5, 1.2, 2.1, 6.4, 4, 5.7])
    assert_close(acting(run, [1.1, 1.2, 2.1, 2.5, 4, 5.7, 6.4]), [0, 2, 3, 3, 5, 6, 6])


@pytest.mark.parametrize(("name", "ahead"), [("x", 0), ("note", 1)])
def test_a_task_sees_the_value_that_was_sent_last(name, ahead):
    task, seen = watcher(name)
    controllers = [counter("note"), task, counter()]
    cosim.simulate(clock_plant(), controllers, until=7, links={name: Link(delay=OVERTAKING)})
    assert_close([value - ahead for _, value in seen], [np.nan, np.nan, 1, 2, 4, 4, 5, 5])


@pytest.mark.parametrize(("missing", "expected"), [("hold", [1, 1, 1, 4, 5, 5]), (-7, [1, -7, -7, 4, 5, -7])])
def test_a_lost_command_is_missed_when_it_would_have_arrived(missing, expected):
    run = packets(Link(delay=0.4, loss=[False, True, True, False], missing=missing), 7)
    assert_close(acting(run, np.arange(6) + 0.4), expected)
    assert_close(acting(run, np.arange(6) + 0.39), [0, *expected[:-1]])
    assert run.packet_lost.values.tolist() == [False, True, True, False, False, True, True]
    assert run.packet_arrival.isnull().equals(run.packet_lost)
    assert run.feedback_delay.isnull().values.tolist() == run.packet_lost.values.tolist()


def test_a_lost_command_that_was_overtaken_is_not_missed():
    run = packets(Link(delay=[1.5, 0.1], loss=[True, False], missing=-7), 3)
    assert_close(acting(run, [1.1, 1.5]), [2, 2])


@pytest.mark.parametrize(("loss", "burst"), [(0.3, None), (0.3, 4), (0.4, 1)])
def test_random_losses_have_the_stated_mean_and_run_length(loss, burst):
    count = 1200
    lost = packets(Link(loss=loss, burst=burst), count).packet_lost.values
    runs = [len(list(run)) for is_lost, run in itertools.groupby(lost) if is_lost]
    length = burst or 1 / (1 - loss)
    # Both tolerances are four standard errors. The lengths are geometric, and the losses a two-state Markov chain.
    correlation = 1 - 1 / (length * (1 - loss))
    assert_close(lost.mean(), loss, 4 * np.sqrt(loss * (1 - loss) / count * (1 + correlation) / (1 - correlation)))
    assert_close(np.mean(runs), length, 4 * np.sqrt(length * (length - 1) / len(runs)))


@pytest.mark.parametrize("burst", [None, 3])
@pytest.mark.parametrize("loss", [0, 1])
def test_no_loss_and_total_loss_are_certain(loss, burst):
    assert (packets(Link(loss=loss, burst=burst), 20).packet_lost == loss).all()


def test_random_delays_follow_their_distribution():
    law = scipy.stats.gamma(2, scale=0.6)
    run = packets(Link(delay=law), 300)
    assert scipy.stats.kstest(run.packet_arrival - run.packet_sent, law.cdf).pvalue > 0.001


def test_delays_and_losses_are_drawn_apart_for_each_link_and_seed():
    link = Link(delay="uniform:0:2", loss=0.4)
    alone = packets(link, 30)
    both = cosim.simulate(integrator(), counter(), until=29, links={"x": link, "u": link})
    assert_close(both.packet_arrival[both.packet_link == "u"], alone.packet_arrival, 0)
    assert (both.packet_lost.values[both.packet_link == "x"] != alone.packet_lost.values).any()
    assert (packets(link, 30, seed=1).packet_lost != alone.packet_lost).any()
    arrives = ~alone.packet_lost
    assert_close(packets(Link(delay="uniform:0:2"), 30).packet_arrival[arrives], alone.packet_arrival[arrives], 0)


@pytest.mark.parametrize(
    ("keys", "together"), [(["u"], True), ([("u[0]", "u[1]")], True), (["u[0]", "u[1]"], False)], ids=str
)
def test_a_vector_or_a_tuple_travels_in_one_packet(keys, together):
    plant = cosim.Model(states={"x": [0.0, 0.0]}, inputs={"u": [0.0, 0.0]}, ode=lambda v: {"x": v.u})
    run = cosim.simulate(plant, counter(), until=29, links=dict.fromkeys(keys, Link(loss=0.5)))
    assert run.sizes["packet"] == 30 * len(keys)
    assert (run.u_plant[:, 0] == run.u_plant[:, 1]).all() == together


def test_readings_in_one_packet_release_a_task_once():
    plant = cosim.Model(states={"x": [0.0, 0.0]}, inputs={"u": 0.0}, ode=lambda v: {"x": np.array([1, 2]) + 0 * v.u})
    task, seen = watcher("x")
    links = {"x": Link(delay=0.5, loss=[False, True])}
    cosim.simulate(plant, [counter(), task], until=5, links=links, release={"watcher": "x"})
    assert_close([(time, *x) for time, x in seen], [(0.5, 0, 0), (2.5, 2, 4), (4.5, 4, 8)])


def test_a_sensor_sends_nothing_during_an_outage():
    sensors = {"x": Sensor(period=2, outages=[(1, 5)])}
    run = cosim.simulate(clock_plant(), counter(), until=8, sensors=sensors, links={"x": Link()})
    assert run.packet_sent.values.tolist() == [0, 6, 8]


def test_a_frame_occupies_its_bus_even_if_it_is_lost_and_its_delay_does_not():
    bus = Bus(0.2)
    links = {
        "u": Link(bus=bus, delay=0.05),
        "a": Link(bus=bus, priority=2, delay=3),
        "b": Link(bus=bus, priority=1, loss=1),
        "c": Link(bus=Bus(0.2)),
    }
    run = cosim.simulate(integrator(), [counter(name) for name in links], until=0.9, links=links)
    by_link = run.swap_dims(packet="packet_link").sel(packet_link=list(links))
    assert_close(by_link.packet_start, [0.4, 0, 0.2, 0])
    assert_close(by_link.packet_arrival, [0.65, 3.2, np.nan, 0.2])
    assert_close(acting(run, [0.64, 0.65]), [0, 1])


def test_a_reply_that_is_queued_as_the_bus_frees_goes_before_less_urgent_frames():
    bus = Bus(0.1)
    links = {name: Link(bus=bus, priority=rank) for rank, name in enumerate(["note", "x", "u"])}
    controllers = [counter(name="reply"), counter("note")]
    run = cosim.simulate(integrator(), controllers, until=0.9, links=links, release={"reply": "x"})
    assert run.packet_link.sortby(run.packet_start).values.tolist() == ["x", "u", "note"]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"delay": -1}, "delay"),
        ({"delay": "measured"}, "a number, a trace or a distribution"),
        ({"delay": scipy.stats.norm(1, 1)}, "below zero"),
        ({"loss": 1.2}, "probability"),
        ({"loss": np.nan}, "loss"),
        ({"loss": [0.2, 0.5]}, "True and False"),
        ({"loss": []}, "non-empty"),
        ({"loss": [True], "burst": 2}, "leave out burst"),
        ({"loss": 0.1, "burst": 0.5}, "at least 1"),
        ({"loss": 0.8, "burst": 2}, "at least 4 losses"),
        ({"missing": "zero"}, "'zero'.*hold"),
        ({"missing": np.inf}, "missing"),
        ({"acknowledged": "yes"}, "acknowledged"),
        ({"bus": 0.1}, "Bus"),
        ({"priority": 0.5}, "priority"),
    ],
)
def test_an_impossible_link_is_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        Link(**settings)


def test_a_bus_needs_a_frame_time():
    with pytest.raises(InputError, match="frame_time"):
        Bus(0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"links": {"nose": Link()}}, "links.*'nose'.*note"),
        ({"links": {(): Link()}}, "links"),
        ({"links": Link()}, "links"),
        ({"links": {"u": 0.2}}, "link of 'u'"),
        ({"links": {"u": Link(), ("u",): Link()}}, "'u' has two links"),
        ({"links": {("u", "x"): Link()}}, "one packet"),
        ({"links": {("u", "note"): Link()}}, "same writer"),
        ({"links": {"x": Link(missing=0)}}, "'x' is not an input"),
        ({"links": {"note": Link(missing="plan")}}, "'note' is not an input"),
        ({"links": {"x": Link()}, "sensors": {"x": Sensor(delay=0.1)}}, "no delay or dropout"),
        ({"links": {"x": Link()}, "sensors": {"x": Sensor(dropout=0.1)}}, "no delay or dropout"),
    ],
)
def test_a_link_that_does_not_fit_the_run_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        cosim.simulate(lag(), [regulator(), counter("note")], until=2, **options)


def test_only_an_mpc_can_send_a_plan():
    with pytest.raises(InputError, match=r"needs an MPC.*'task'"):
        cosim.simulate(integrator(), counter(), until=2, links={"u": Link(missing="plan")})
