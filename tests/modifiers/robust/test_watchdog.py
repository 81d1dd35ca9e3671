import numpy as np

import cosim
from cosim.modeling.model import equations
from cosim.modifiers.modifier import ModifierContext, Samples
from cosim.modifiers.robust.surrogate import CorrectedProblem, ScaledSteadyModel
from cosim.modifiers.robust.watchdog import CostWatchdog, PeriodMean
from cosim.problems.criteria import Criteria

MODEL = cosim.Model(states={"y": 0.0}, inputs={"a": cosim.Var(0.5, min=0, max=1)}, ode=lambda v: {"y": v.a - v.y})
ROW = np.zeros((1, 1))
STEADY = ScaledSteadyModel(
    ModifierContext(Criteria(equations(MODEL), lambda v: v.a - v.y)),
    Samples(ROW, ROW, ROW, ROW[0], np.zeros(0), ROW[0], np.ones(1)),
    np.zeros(0),
)


def watch(profits, dog=None):
    """Each period is the measured profit, with a standard deviation of 0.01, and whether it was steered."""
    dog = dog or CostWatchdog()
    for profit, steered in profits:
        reading = PeriodMean(np.array([0.5]), np.array([profit]), np.ones(1))
        dog = dog.after_period(reading, steered, STEADY, np.ones(1), np.array([0.01]))
    return dog


UNAIDED, WORSE = [(1.0, False)], [(0.9, True)] * 4


def test_a_loss_within_the_noise_raises_no_alarm():
    assert watch(UNAIDED + [(0.98, True)] * 10).suspension == 0


def test_a_measured_loss_sends_the_controller_back_for_longer_each_time():
    assert watch(UNAIDED + WORSE[:3]).suspension == 0
    assert watch(UNAIDED + WORSE).suspension == 2
    assert watch(UNAIDED + WORSE + UNAIDED * 2).suspension == 0
    assert watch(UNAIDED + WORSE + UNAIDED * 2 + WORSE + UNAIDED * 3).suspension == 4


def test_an_alarm_is_forgotten_if_going_back_is_worse_still():
    dog = watch(UNAIDED + WORSE + [(0.8, False)] * 2 + WORSE)
    assert (dog.suspension, dog.alarms) == (0, 0)


def test_a_plant_that_is_known_to_have_changed_raises_no_alarm():
    dog = watch(UNAIDED).after_plant_change(CorrectedProblem(STEADY, lambda u, y: np.full(y.shape, 0.8)))
    assert watch(WORSE, dog).suspension == 0
