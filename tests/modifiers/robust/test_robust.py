"""Each way in which a modifier can do harm, on the smallest plant that shows it. The optima are in closed form."""

import importlib
import sys
from pathlib import Path

import numpy as np
import pytest

import cosim
from cosim import Var
from cosim.control.adaptation import _observer_lag
from cosim.modifiers.modifier import Modifiers


def tank(steady, lag=1.0, **more):
    """y settles at steady(a). Each of ``more`` is another such output."""
    maps = {"y": steady, **more}
    return cosim.Model(
        states=dict.fromkeys(maps, Var(1.0)),
        inputs={"a": Var(1.0, min=0, max=3)},
        ode=lambda v: {name: (function(v.a) - v[name]) / lag for name, function in maps.items()},
    )


def hill(top):
    return lambda a: 1 - (a - top) ** 2 / 2


def run(plant, model, cost=lambda v: -v.y, noise=0.0, stated=None, gain=1.0, until=90, sensors=None, **options):
    modifiers = cosim.RobustModifiers(every=6, noise=noise if stated is None else stated)
    parts = {"estimator": cosim.OutputDisturbance(gain), "modifiers": modifiers, "terminal": "target"}
    controller = cosim.MPC(model, cost, period=1, horizon=5, move_penalty=0.02, solver="sqp", **parts, **options)
    return cosim.simulate(plant, controller, until=until, noise=noise, sensors=sensors, progress=False)


def late(result):
    return result.u.values[-12:, 0]


def test_a_linear_model_does_not_send_the_input_from_bound_to_bound():
    assert late(run(tank(hill(1.5)), tank(lambda a: 0.5 * a))) == pytest.approx(1.5, abs=0.03)


def test_a_right_model_ends_up_left_alone():
    result = run(tank(hill(1)), tank(hill(1)), noise=0.02, until=120)
    assert result.modifier_note[-1] == "no significant gain"
    assert not result.modifier[-1].any()
    assert late(result) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("limit", [1.1, 1.2, 1.3, 1.4])
def test_round_off_is_not_taken_for_a_saving(limit):
    """With a right model and exact readings there is nothing to gain, and the prediction of that has no variance."""
    model = tank(lambda a: a)
    parts = {"estimator": cosim.OutputDisturbance(), "modifiers": cosim.RobustModifiers(every=3, noise=0, excitation=0)}
    controller = cosim.MPC(
        model,
        lambda v: (v.y - 2) ** 2,
        constraints=lambda v: [v.y <= limit],
        period=1,
        horizon=3,
        solver="sqp",
        **parts,
    )
    result = cosim.simulate(model, controller, until=9, progress=False)
    assert set(result.modifier_note.values) == {"no significant gain"}


def test_a_hard_limit_that_is_much_flatter_than_modelled_is_held_without_chatter():
    plant, model = tank(lambda a: 0.7 + 0.3 * a), tank(lambda a: a)
    result = run(plant, model, lambda v: (v.a - 3) ** 2, gain=0.3, constraints=lambda v: [v.y <= 1.15])
    assert late(result) == pytest.approx(1.5, abs=0.01)
    assert (result.job_status == "ok").all()


def test_the_modifier_acts_about_an_input_that_follows_as_the_disturbance_estimate_does():
    gain, modifiers = 0.2, Modifiers(np.zeros((1, 1)), np.zeros((1, 1)))
    lagging = modifiers._replace(anchor_lag=_observer_lag(cosim.OutputDisturbance(gain)))
    assert lagging.filtered_anchor(np.zeros(1), np.ones(1), 3) == pytest.approx(1 - (1 - gain) ** 3)
    assert modifiers.filtered_anchor(np.zeros(1), np.ones(1), 3) is None


def test_a_soft_limit_gives_way_at_its_price():
    plant, model = tank(hill(2), z=lambda a: a), tank(hill(1), z=lambda a: a)
    result = run(plant, model, constraints=lambda v: [cosim.Soft(v.z <= 1.2, 0.3)])
    assert late(result) == pytest.approx(2 - 0.3, abs=0.03)


def test_noise_that_was_not_declared_is_not_taken_for_a_changing_plant():
    result = run(tank(hill(1.6)), tank(hill(1)), noise=0.02, stated=0)
    assert "the plant has changed" not in result.modifier_note.values
    assert late(result) == pytest.approx(1.6, abs=0.15)


@pytest.mark.parametrize("cost", [lambda v: (v.y - 1.5) ** 2, cosim.Tracking({"y": 1.5})])
def test_a_set_point_is_held_without_offset_or_experiments(cost):
    result = run(tank(lambda a: 1.4 * a), tank(lambda a: a), cost, until=48)
    assert late(result) == pytest.approx(1.5 / 1.4, abs=2e-3)


def test_an_output_that_is_never_measured_does_not_stop_it():
    plant, model = tank(hill(1.6), z=hill(0)), tank(hill(1), z=hill(0))
    result = run(plant, model, sensors={"z": cosim.Sensor(outages=[(0, 1000)])})
    assert (result.job_status == "ok").all()
    assert late(result) == pytest.approx(1.6, abs=0.03)


@pytest.fixture
def family(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "experiments")
    yield importlib.import_module("modifier_family")
    for name in ("modifier_family", "modifier_cases", "modifier_plants", "common"):
        del sys.modules[name]


def compare(family, case, seeds):
    none, robust = (family.outcomes(case, flag, range(seeds)) for flag in (False, True))
    assert (robust.late - none.late).max() <= 2 * family.comparison_noise(case, none)
    return robust.late


@pytest.mark.slow
def test_three_inputs_and_a_limit_under_heavy_noise(family):
    assert np.median(compare(family, family.FAMILY["tuning"]["three-inputs"], 20)) <= 1.5


@pytest.mark.slow
def test_no_plant_of_the_family_is_harmed(family):
    """The first of the 20 seeds that experiments/modifier_family.py runs."""
    for cases in family.FAMILY.values():
        for case in cases.values():
            compare(family, case, 3)
