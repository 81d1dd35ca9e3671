import numpy as np
import pytest

import cosim
from cosim.models import networked_tanks as case


def run(**settings):
    return case.scenario(noise=0.0, **settings).run(solver="sqp")


@pytest.mark.parametrize(
    ("valves", "levels", "zeros"),
    [
        ("minimum-phase", (12.4, 12.7, 1.8, 1.4), (-0.060, -0.018)),
        ("non-minimum-phase", (12.6, 13.0, 4.8, 4.9), (-0.057, 0.013)),
    ],
)
def test_the_operating_points_have_the_published_levels_and_zeros(valves, levels, zeros):
    # Johansson's levels are measured, and do not balance his equations exactly.
    point = case.OPERATING_POINTS[valves]
    assert list(point.levels.values()) == pytest.approx(levels, abs=0.2)
    # The zeros solve (1 + s T_3) (1 + s T_4) = (1 − γ_1) (1 − γ_2) / (γ_1 γ_2), with the upper tanks' time constants.
    lag_3 = 28 / 0.071 * np.sqrt(2 * point.levels["h_3"] / 981)
    lag_4 = 32 / 0.057 * np.sqrt(2 * point.levels["h_4"] / 981)
    coupling = np.prod([(1 - split) / split for split in point.splits])
    assert sorted(np.roots([lag_3 * lag_4, lag_3 + lag_4, 1 - coupling])) == pytest.approx(zeros, abs=0.003)


def test_an_ideal_link_changes_nothing_for_the_central_mpc():
    scenario = case.scenario(structure="central", until=150)
    linked = scenario.run(solver="sqp")
    direct = scenario.run(solver="sqp", links=None)
    np.testing.assert_allclose(linked.u, direct.u, atol=1e-8)


def test_two_mpcs_whose_plans_are_all_lost_are_decentralised():
    alone = run(structure="decentralised", until=150)
    np.testing.assert_allclose(run(structure="distributed", loss=1.0, until=150).u, alone.u, atol=1e-8)
    assert abs(run(structure="distributed", until=150).u - alone.u).max() > 0.1


def test_a_delay_only_postpones_the_central_mpc_when_its_model_is_exact():
    prompt = run(valves="minimum-phase", until=150)
    late = run(valves="minimum-phase", delay=30.0, until=180)
    np.testing.assert_allclose(late.y[3:], prompt.y, atol=1e-4)


@pytest.mark.parametrize("structure", ["central", "decentralised", "distributed"])
def test_every_structure_settles_at_the_set_points_over_a_bad_link(structure):
    result = run(structure=structure, valves="minimum-phase", delay=15.0, loss=0.2, until=1200)
    start = result.y[0].values
    np.testing.assert_allclose(result.y[-1], start + 1.0, atol=0.005)


@pytest.mark.parametrize("setting", ["structure", "valves"])
def test_an_unknown_choice_is_refused(setting):
    with pytest.raises(cosim.InputError, match=f"{setting} must be"):
        case.scenario(**{setting: "other"})
