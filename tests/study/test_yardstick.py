"""A sweep or a tuning warns if, and only if, a setting changes what the runs are scored by."""

import warnings

import pytest

import cosim
from cosim.models import quadruple_tank
from cosim.study.cases import Case
from cosim.study.catalog import ScenarioFactory
from cosim.study.yardstick import yardstick_warnings


def loop(
    weight=1.0,
    setpoint=1.0,
    price=1.0,
    tariff=1.0,
    limit=2.0,
    bound=3.0,
    softness=10.0,
    move=1.0,
    horizon=3,
    load=0.1,
    lag=1.0,
    start=0.0,
    until=2.0,
    kind="tracking",
    stated=False,
):
    def tank(top):
        return cosim.Model(
            states={"h": cosim.Var(start, max=top)},
            inputs={"q": 0.0},
            parameters={"d": cosim.Signal([0, 1], [0, load]), "tariff": cosim.Signal([0, 1], [1, tariff])},
            ode=lambda v: {"h": (v.q - v.h + v.d) / lag},
        )

    costs = {
        "tracking": cosim.Tracking({"h": setpoint}, weights=weight, input_weights=move),
        "economic": lambda v: v.price * v.tariff * v.q**2 - v.h * v.d,
    }
    if kind == "pi":
        controller = cosim.PID("h", "q", setpoint=setpoint, gain=move, period=1)
    else:
        controller = cosim.MPC(
            tank(bound),
            costs[kind],
            constraints=lambda v: [cosim.Soft(v.h <= limit, softness)],
            parameters={"price": price},
            period=1,
            horizon=horizon,
            solver="sqp",
        )
    own = {"cost": lambda v: (v.h - 1) ** 2, "constraints": lambda v: [v.h <= 2]} if stated else {}
    return cosim.Scenario(tank(3.0), controller, until=until, **own)


def changed(name, values, scenario=loop, **settings):
    factory = ScenarioFactory(scenario)
    cases = [Case(factory.settings(settings | {name: value}), 0) for value in values]
    return [message.split()[1] for message in yardstick_warnings(factory, cases, [name])]


@pytest.mark.parametrize(
    ("name", "kind", "part"),
    [
        ("weight", "tracking", "cost"),
        ("setpoint", "tracking", "cost"),
        ("setpoint", "pi", "cost"),
        ("price", "economic", "cost"),
        ("tariff", "economic", "cost"),
        ("limit", "tracking", "constraints"),
        ("bound", "tracking", "constraints"),
    ],
)
def test_a_change_of_the_controllers_yardstick_counts_unless_the_plant_has_its_own(name, kind, part):
    assert changed(name, [1.5, 1.501], kind=kind) == [part]
    assert changed(name, [1.5, 1.501], kind=kind, stated=True) == []


@pytest.mark.parametrize("kind", ["tracking", "economic", "pi"])
@pytest.mark.parametrize("name", ["softness", "move", "horizon", "load", "lag", "start", "until"])
def test_other_settings_do_not_count(name, kind):
    assert changed(name, [1, 2], kind=kind) == []


def test_an_unused_parameter_does_not_count():
    assert changed("price", [1, 2]) == changed("tariff", [1, 2]) == []


def test_a_pi_loop_has_the_cost_of_a_tracking_mpc_but_not_its_constraints():
    assert changed("kind", ["pi", "tracking"]) == ["constraints"]


def test_set_points_that_a_planner_writes_are_the_same_for_an_mpc_and_pi_loops():
    assert changed("structure", ["mpc", "pi"], quadruple_tank.scenario) == []


def test_a_scheduled_set_point_counts():
    def scheduled(level=1.0):
        base = loop()
        schedule = cosim.Schedule({"h setpoint": level}, period=1)
        return cosim.Scenario(base.plant, [schedule, base.controller], until=2)

    assert changed("level", [1, 2], scheduled) == ["cost"]


@pytest.mark.parametrize("study", [cosim.sweep, cosim.tune])
def test_the_warning_names_the_setting_at_fault(study, tmp_path):
    more = {"trials": 6} if study is cosim.tune else {}
    with warnings.catch_warnings(record=True, action="always") as caught:
        study(loop, {"move": [1, 2], "weight": [1, 2]}, out=tmp_path, scheduler="synchronous", **more)
    (warning,) = caught
    assert str(warning.message).startswith("The cost that scores the runs changes with weight, so")
    assert warning.filename == __file__


def specified(limit, warm_up, sd, correlation_time):
    load = cosim.Signal.normal(0, sd, period=1, correlation_time=correlation_time)
    tank = cosim.Model(states={"h": 0.0}, inputs={"q": 0.0}, parameters={"d": load}, ode=lambda v: {"h": v.q + v.d})
    controller = cosim.PID("h", "q", setpoint=0, gain=0.5, period=1)
    return cosim.Scenario(tank, controller, until=3, constraints=lambda v: [v.h <= limit], warm_up=warm_up)


@pytest.mark.parametrize("edited", ["limit", "warm_up", "sd", "correlation_time"])
def test_an_edited_specification_or_disturbance_stops_a_folder_from_resuming(edited, tmp_path):
    source = {"limit": 1.0, "warm_up": 1.0, "sd": 1.0, "correlation_time": 1.0}

    def scenario():
        return specified(**source)

    for _ in range(2):
        cosim.sweep(scenario, out=tmp_path, scheduler="synchronous")
    source[edited] = 1.01
    with pytest.raises(cosim.InputError, match="holds a different study"):
        cosim.sweep(scenario, out=tmp_path, scheduler="synchronous")
