import numpy as np
import pytest
from scipy.optimize import linprog

import cosim
from cosim import Signal, Var
from cosim.solvers.ipopt import Ipopt


@pytest.fixture
def iterations(monkeypatch):
    counts, attempt = [], Ipopt._attempt

    def counted(self, guess, variant, budget):
        before = budget.iterations
        try:
            return attempt(self, guess, variant, budget)
        finally:
            counts.append(budget.iterations - before)

    monkeypatch.setattr(Ipopt, "_attempt", counted)
    return counts


def test_a_linear_program_takes_one_short_attempt_at_each_sample(iterations):
    n, price = 60, 50 + 30 * np.random.default_rng(1).normal(size=70)
    store = cosim.Model(
        states={"E": Var(2.0, min=0, max=4)},
        inputs={"u": Var(0.0, min=-0.7, max=0.9)},
        step=lambda v: {"E": v.E + v.u},
        period=1,
    )
    parameters = {"price": Signal(np.arange(70.0), price, known="ahead")}
    controller = cosim.MPC(store, lambda v: v.price * v.u, parameters=parameters, horizon=n, solver="ipopt")
    run = cosim.simulate(store, controller, until=3.5)
    assert 0 < sum(iterations) <= 20 * run.sizes["time"]

    sums, level = np.tril(np.ones((n, n))), 2.0
    for k, move in enumerate(run.u.values[:, 0]):
        room = np.repeat([4 - level, level], n)
        assert move == pytest.approx(
            linprog(price[k : k + n], np.vstack((sums, -sums)), room, bounds=(-0.7, 0.9)).x[0], abs=1e-6
        )
        level += move


def test_a_weight_that_turns_negative_moves_the_input_from_the_middle_to_a_bound():
    model = cosim.Model(
        states={"x": Var(0.0)}, inputs={"u": Var(0.0, min=-1, max=1)}, step=lambda v: {"x": v.u}, period=1
    )
    parameters = {"weight": Signal([0.0, 2.0], [1.0, -1.0])}
    controller = cosim.MPC(model, lambda v: v.weight * v.u**2, parameters=parameters, horizon=3, solver="ipopt")
    run = cosim.simulate(model, controller, until=3.5)
    assert np.abs(run.u.values[:, 0]) == pytest.approx([0, 0, 1, 1], abs=1e-6)
