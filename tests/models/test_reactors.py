"""The two reactors of Vaccari et al., against the reference figures in data/reference."""

import pytest

import cosim
from cosim.models import series_cstr, williams_otto


def final_loss(case, run):
    def profit(constraints=None):
        return cosim.steady_optimum(case.plant, case.cost, constraints=constraints, solver="ipopt").cost

    return 1 - profit(lambda v: [v[name] == run.u[-1].sel(input=name).item() for name in case.plant.inputs]) / profit()


def test_the_plants_optima():
    best = cosim.steady_optimum(williams_otto.plant, williams_otto.cost)
    assert (*best.inputs.values(), best.cost) == pytest.approx((293.587, 89.990, -11.5943), abs=6e-4)
    best = cosim.steady_optimum(series_cstr.plant, series_cstr.cost)
    assert (best.inputs["q"], best.cost) == pytest.approx((1.04298, -0.90568), abs=1e-5)


def test_the_default_williams_otto_run_on_gekko_finds_the_plants_optimum():
    run = williams_otto.scenario().run()
    assert (run.job_status == "ok").all()
    assert final_loss(williams_otto, run) < 0.002


def test_without_modifiers_a_fifth_of_the_profit_is_lost():
    run = williams_otto.scenario(modifiers="none", until=120).run(solver="sqp")
    assert final_loss(williams_otto, run) == pytest.approx(0.203, abs=0.002)


@pytest.mark.parametrize("discretization", ["collocation", "implicit-euler"])
def test_the_series_reactor_settles_at_the_models_optimum_without_modifiers(discretization):
    run = series_cstr.scenario(modifiers="none", discretization=discretization, until=15).run(solver="sqp")
    assert run.u[-1].item() == pytest.approx(1.721, abs=0.003)
