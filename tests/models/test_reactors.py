"""The two reactors of Vaccari et al., against the figures of an independent prototype, the reference.

On the series reactor with M = 5, the reference's Broyden variants stay at the optimum and ours leave it, by chance:

- It has collocation of degree 2 and we have 3, so the inputs differ by 5e-4 from sample 0.
- It freezes the target during the probe and we solve for it, so they differ by up to 8e-3 from sample 20.
- Against the threshold of 5e-4, ``broyden`` then moves by 2.8e-4 there and 9.0e-4 here up to sample 65, and
  ``broyden-gradient`` by 3.3e-4 and 5.02e-4 up to sample 85.

Given our two choices, it agrees with cosim to 5e-7 until the jump, and jumps at the same sample. With its own, it jumps
in both variants at a threshold of 2.5e-4, and with ``broyden`` at an initial step of 0.04 or 0.06.
"""

from dataclasses import replace

import numpy as np
import pytest

import cosim
from cosim.models import series_cstr, williams_otto


def settling(run):
    return np.append(run.time.values, np.inf)[np.flatnonzero(~(run.loss.values < 0.002))[-1] + 1]


def test_the_plants_optima():
    best = cosim.steady_optimum(williams_otto.plant, williams_otto.cost)
    assert (*best.inputs.values(), best.cost) == pytest.approx((293.587, 89.990, -11.5943), abs=6e-4)
    best = cosim.steady_optimum(series_cstr.plant, series_cstr.cost)
    assert (best.inputs["q"], best.cost) == pytest.approx((1.04298, -0.90568), abs=1e-5)


@pytest.mark.slow
def test_the_default_williams_otto_run_on_gekko_finds_the_plants_optimum():
    run = williams_otto.scenario().run()
    assert (run.job_status == "ok").all()
    assert run.loss[-1] < 0.002


@pytest.mark.parametrize(
    ("modifiers", "loss", "settles"),
    [
        ("none", 20.3, np.inf),
        ("exact", 0, 24),
        ("broyden-gradient", 7.5, np.inf),
        ("broyden", 0.008, 240),
        ("regression", 0, 198),
    ],
)
def test_williams_otto_without_noise(modifiers, loss, settles):
    run = williams_otto.scenario(modifiers=modifiers, scheme="ideal", until=600).run(solver="sqp")
    assert 100 * run.loss[-1].item() == pytest.approx(loss, rel=0.005, abs=0.001)
    assert settling(run) == pytest.approx(settles, abs=run.period)


def test_regression_on_the_plants_gradient_never_settles_on_williams_otto():
    assert (
        williams_otto.scenario(modifiers="regression-gradient", scheme="ideal", until=600).run(solver="sqp").loss[-1]
        > 0.002
    )


@pytest.mark.parametrize("discretization", ["collocation", "implicit-euler"])
def test_the_series_reactor_settles_at_the_models_optimum_without_modifiers(discretization):
    run = series_cstr.scenario(modifiers="none", discretization=discretization, until=15).run(solver="sqp")
    assert run.u[-1].item() == pytest.approx(1.721, abs=0.003)


@pytest.mark.parametrize("modifiers", ["broyden-gradient", "regression-gradient", "broyden", "regression"])
def test_every_estimator_settles_on_the_series_reactor_and_arrives_sooner_with_a_shorter_period(modifiers):
    # With M = 5 the points are not steady, and Broyden's update leaves the optimum again: see the case's page.
    slow, fast = (series_cstr.scenario(modifiers=modifiers, M=M).run(solver="sqp") for M in (15, 5))
    arrival = fast.time[(fast.loss < 0.002) & (fast.time > 5)][0]
    assert arrival <= 17 < settling(slow) < 80


@pytest.mark.parametrize("modifiers", ["broyden-gradient", "broyden"])
def test_with_a_short_period_broyden_stays_at_the_optimum_if_it_ignores_the_smallest_moves(modifiers):
    base = series_cstr.scenario(modifiers=modifiers, M=5, until=35)
    controller = replace(base.controller, modifiers=replace(base.controller.modifiers, threshold=2e-3))
    run = cosim.Scenario(base.plant, controller, **base.options).run(solver="sqp")
    assert settling(run) <= 17


@pytest.mark.parametrize("scheme", ["ideal", "advanced-step"])
@pytest.mark.parametrize("case", [williams_otto, series_cstr])
def test_without_noise_robust_settles_no_later_than_regression(case, scheme):
    ours, theirs = (
        settling(case.scenario(modifiers=m, scheme=scheme).run(solver="sqp")) for m in ("robust", "regression")
    )
    assert ours <= theirs < np.inf


@pytest.mark.parametrize("scheme", ["ideal", "advanced-step"])
def test_robust_finds_the_new_optimum_after_a_step_in_a_rate_constant(scheme):
    base = williams_otto.scenario(modifiers="robust", scheme=scheme, until=600)
    step = cosim.Signal([0, 300], [1.6047e13, 1.2 * 1.6047e13], known="hidden")
    run = cosim.Scenario(base.plant.with_parameters(k30=step), base.controller, **base.options).run(solver="sqp")
    assert run.loss.sel(time=300) > 0.005
    assert run.loss.sel(time=slice(500, None)).max() < 0.002


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["ideal", "advanced-step"])
def test_robust_under_noise(scheme):
    def losses(noise):
        scenario = williams_otto.scenario(modifiers="robust", noise=noise, scheme=scheme, until=600)
        # The estimator was tuned on the seeds from 100 up.
        return np.array([cosim.metrics(scenario.run(solver="sqp", seed=seed)).mean_loss for seed in range(20)])

    low = losses(0.001)
    high = losses(0.0316)
    assert np.median(low) <= 0.001
    assert low.max() <= 0.005
    assert np.median(high) <= 0.01
    # The reference loses this without modifiers.
    assert high.max() < 0.203


@pytest.mark.slow
def test_robust_under_heavy_noise_on_the_series_reactor():
    scenario = series_cstr.scenario(modifiers="robust", noise=0.0316)
    losses = [cosim.metrics(scenario.run(solver="sqp", seed=seed)).mean_loss for seed in range(20)]
    assert np.median(losses) <= 0.01
    # The reference loses this without modifiers.
    assert max(losses) < 0.186
