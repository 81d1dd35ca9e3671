"""Each size is refused before the work that it causes. Without its check, most of these would fill the memory."""

import numpy as np
import pytest
from toys import lag, regulator

import cosim
from cosim import Collocation, InputError, Kalman, MovingHorizon


def estimated(model, **options):
    estimator = MovingHorizon(Kalman(Q=1, R=1), **options)
    return regulator(model, cost=lambda v: v.u**2, estimator=estimator).start()


def channels(count, *channel, **options):
    return cosim.transfer_functions({"y": {f"u{i}": channel for i in range(count)}}, **options)


def delayed(source):
    return cosim.Model(
        states={"x": 0.0},
        inputs={"u": 0.0},
        parameters={"load": cosim.Signal([0, 1], [0, 1])},
        delays={"late": (source, 1e300)},
        ode=lambda v: {"x": v.u + v.late - v.x},
    )


def invariant(**options):
    within_one = cosim.Var(min=-1, max=1)
    model = cosim.Model(states={"x": within_one}, inputs={"u": within_one}, step=lambda v: {"x": v.u}, period=1)
    return cosim.invariant_set(model, **options)


REQUESTS = {
    "elements": (lambda: regulator(discretization=Collocation(elements=10**7)), "collocation variables", "25,000"),
    "elements of a short horizon": (
        lambda: regulator(horizon=1, discretization=Collocation(elements=10**5)),
        "300,000 collocation variables",
        "25,000",
    ),
    "elements times horizon": (
        lambda: regulator(horizon=1000, discretization=Collocation(elements=8000)),
        "24,000,000 variables",
        "2,000,000",
    ),
    "degree": (lambda: Collocation(degree=10), "10 collocation points", "9"),
    "elements of a window": (
        lambda: estimated(lag(), window=2, discretization=Collocation(elements=10**7)),
        "collocation variables",
        "25,000",
    ),
    "elements times window": (
        lambda: estimated(lag(), window=1000, discretization=Collocation(elements=8000)),
        "window has at least .* variables",
        "2,000,000",
    ),
    "window": (lambda: estimated(lag(), window=1001), "1,001 readings", "1,000"),
    "states": (
        lambda: cosim.Model(states={"x": range(10**10)}, inputs={"u": 0.0}, ode=lambda v: {"x": v.x}),
        "states have at least 10,000,000,000",
        "1,000,000",
    ),
    "order": (lambda: channels(1, [1], np.ones(10**6 + 1)), "1,000,000 states", "10,000"),
    "channels": (lambda: channels(1001, [1], np.ones(11)), "10,010 states", "10,000"),
    "dead time": (lambda: channels(1, [1], [1, 1], 1e300, period=1e-30), "periods", "2,000"),
    "dead time in an MPC": (lambda: regulator(delayed("u"), period=1e-10), "over 1e300 periods", "2,000"),
    "dead time of a signal": (lambda: regulator(delayed("load"), period=1e-10), "over 1e300 periods", "2,000"),
    "values": (lambda: regulator(uncertain={"gain": range(10**10)}), "10,000,000,000 scenarios", "1,000"),
    "levels": (lambda: regulator(uncertain={"gain": [1, 2]}, branching=10**9, horizon=10**9), "scenarios", "1,000"),
    "levels without a split": (
        lambda: regulator(uncertain={"gain": [1]}, branching=10**10, horizon=10**10),
        "variables",
        "2,000,000",
    ),
    "horizon near the largest int64": (lambda: regulator(horizon=np.int64(2**62)), "variables", "2,000,000"),
    "parameter": (lambda: lag().with_parameters(gain=np.broadcast_to(1.0, 10**10)), "entries", "50,000,000"),
    "cells": (lambda: invariant(cells=10**400), "over 1e300 cells", "20,000,000"),
    "inputs to try": (lambda: invariant(cells=1, inputs=10**8), "100,000,000 combinations", "10,000,000"),
    "path": (lambda: cosim.PathFollowing(steps=101), "101 steps", "100"),
}


@pytest.mark.parametrize(("build", "size", "limit"), REQUESTS.values(), ids=REQUESTS)
def test_a_size_past_its_limit_is_refused_with_both_numbers(build, size, limit):
    with pytest.raises(InputError, match=f"{size}.*The limit is {limit}[.:]"):
        build()
