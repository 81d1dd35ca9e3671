import itertools

import numpy as np
import pytest
from scipy.spatial import ConvexHull, HalfspaceIntersection
from typer.testing import CliRunner

import cosim
from cosim import InputError, Signal, Var
from cosim.cli.app import app
from cosim.models import zone_cstr


def scalar(disturbance=0.25, **changes):
    """x⁺ = 2x + u + w with |u| ≤ 1: the largest invariant set is |x| ≤ 1 − |w|."""
    arguments = {
        "states": {"x": Var(0.0, min=-2, max=2)},
        "inputs": {"u": Var(0.0, min=-1, max=1)},
        "parameters": {"w": Signal.uniform(-disturbance, disturbance, period=1)},
        "step": lambda v: {"x": 2 * v.x + v.u + v.w},
        "period": 1,
    }
    return cosim.Model(**arguments | changes)


def sheared():
    """Two copies of `scalar` in the coordinates a and b − a, so the set is a parallelogram of area 1.5²."""
    return cosim.Model(
        states={"a": Var(0.0, min=-2, max=2), "b": Var(0.0, min=-2, max=2)},
        inputs={name: Var(0.0, min=-1, max=1) for name in "uv"},
        parameters={name: Signal.uniform(-0.25, 0.25, period=1) for name in "wz"},
        step=lambda v: {"a": 2 * v.a + v.u + v.w, "b": 2 * v.b + v.u + v.w + v.v + v.z},
        period=1,
    )


def test_the_scalar_set_is_approached_from_inside():
    edges = [cosim.invariant_set(scalar(), cells=n).bounds()["x"][1] for n in (30, 100, 1000)]
    assert edges[0] < edges[1] < edges[2] <= 0.75
    assert edges[2] == pytest.approx(0.75, abs=0.005)
    assert 0.74 < cosim.invariant_set(scalar(), cells=1000).polytope.bounds()["x"][1] <= edges[2]


def test_a_linear_set_known_in_closed_form_is_approached_from_inside():
    # Boxes bound the images, so the result converges only if the disturbances are along the axes: w is left out.
    model = sheared().with_parameters(w=0.0)
    sets = [cosim.invariant_set(model, cells=80, subdivisions=level) for level in (0, 1, 2)]
    points = np.random.default_rng(0).uniform(-2, 2, (200_000, 2))
    truth = (np.abs(points[:, 0]) <= 1) & (np.abs(points[:, 1] - points[:, 0]) <= 0.75)
    for found in sets:
        assert not (found.contains(points) & ~truth).any()
    assert sets[0].volume < sets[1].volume < sets[2].volume <= 3
    assert sets[2].volume > 0.9 * 3
    assert not (sets[2].polytope.contains(points) & ~sets[2].contains(points)).any()
    assert sets[2].polytope.contains(points).mean() * 16 > 0.8 * 3


def test_subdividing_the_boundary_finds_what_the_fine_grid_does():
    coarse, fine = (
        cosim.invariant_set(zone_cstr.plant, zone_cstr.TARGET_ZONE, cells=n, subdivisions=s)
        for n, s in ((25, 2), (100, 0))
    )
    assert coarse.volume == pytest.approx(fine.volume, rel=1e-3)


@pytest.mark.parametrize("shape", ["cells", "polytope"])
def test_from_10000_random_points_some_input_keeps_every_corner_of_the_disturbances_inside(shape):
    found = zone_cstr.economic_zone(10.0)
    contains = found.contains if shape == "cells" else found.polytope.contains
    points = np.random.default_rng(1).uniform([0.3, 349], [0.7, 351], (20_000, 2))
    c, t = points[contains(points)][:10_000].T[:, :, None]
    assert len(c) == 10_000
    coolant = np.linspace(285, 315, 61)
    rate = 7.2e10 * np.exp(-8750 / t) * c
    safe = True
    for feed, warmth in itertools.product((0.9, 1.1), (348, 352)):
        following = np.broadcast_arrays(
            c + 0.1 * (feed - c - rate), t + 0.1 * (warmth - t + (5e4 * rate + 500 * (coolant - t)) / 239)
        )
        safe = safe & contains(np.stack(following, axis=-1))
    assert safe.any(axis=1).all()


def test_the_polytope_fills_most_of_the_cells():
    found = zone_cstr.economic_zone(10.0)
    inner = found.polytope
    corners = HalfspaceIntersection(
        np.column_stack((inner.normals, -inner.offsets)), np.array([0.5, 350])
    ).intersections
    assert found.contains(corners).all()
    assert 0.9 * found.volume < ConvexHull(corners).volume < found.volume


def test_the_shift_of_equation_12_backs_off_by_the_disturbance():
    edges = [
        cosim.invariant_set(scalar(0.1), cost=lambda v: v.x**2, risk=0.25, shift=shift, cells=3999).bounds()["x"][1]
        for shift in (False, True)
    ]
    assert edges == pytest.approx([0.5, 0.4], abs=0.005)


def test_an_ode_model_in_three_states_within_a_polytope():
    model = cosim.Model(
        states={"x": Var([0.0] * 3, min=-1, max=1)},
        inputs={"u": Var(0.0, min=-1, max=1)},
        ode=lambda v: {"x": [v.x[0] / 2 + v.u, v.x[0] / 2 - v.x[1], v.x[1] ** 2 / 2 - v.x[2]]},
    )
    within = cosim.Polytope(["x[0]", "x[1]"], [[1, 1]], [1])
    found = cosim.invariant_set(model, within, cells=16, period=0.5, inputs=5)
    assert found.contains([[0, 0, 0], [0.9, 0.9, 0]]).tolist() == [True, False]
    assert found.polytope.contains([0, 0, 0])


def test_a_set_is_saved_read_back_and_drawn(tmp_path):
    found = zone_cstr.economic_zone(10.0)
    cosim.save(found.to_dataset(), tmp_path / "set.nc")
    again = cosim.InvariantSet.from_dataset(cosim.load(tmp_path / "set.nc"))
    assert (again.bounds(), again.volume, again.polytope.names) == (found.bounds(), found.volume, found.polytope.names)
    assert again.polytope.normals == pytest.approx(found.polytope.normals, abs=1e-9)
    assert again.polytope.offsets == pytest.approx(found.polytope.offsets, abs=1e-9)
    outline = again.plot(names=["T", "c_A"]).lines[0].get_xydata()
    assert (outline[:, 0].min(), outline[:, 0].max()) == pytest.approx(found.polytope.bounds()["T"])
    assert (
        CliRunner().invoke(app, ["plot", str(tmp_path / "set.nc"), "--out", str(tmp_path / "set.png")]).exit_code == 0
    )
    assert CliRunner().invoke(app, ["show", str(tmp_path / "set.nc")]).exit_code == 2


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (scalar(1.1), {}, "empty.*wider input bounds, smaller disturbances"),
        (scalar(), {"cost": lambda v: v.x**2, "risk": -1}, "empty.*Raise the risk factor"),
        (sheared(), {"cells": 10**6}, "1,000,000,000,000 cells.*The limit is 20,000,000"),
        (scalar(), {"subdivisions": 10**9}, "The limit is"),
        (scalar(), {"risk": 1}, "go together"),
        (scalar(), {"within": {"X": (0, 1)}}, "Did you mean 'x'"),
        (scalar(), {"within": {"x": (5, 6)}}, "is empty"),
        (scalar(states={"x": Var(0.0, min=0)}), {}, "a min and a larger max for the state 'x'"),
        (scalar(inputs={"u": Var()}), {}, "for the input 'u'"),
    ],
)
def test_refusals_say_what_to_change(model, options, message):
    with pytest.raises(InputError, match=message):
        cosim.invariant_set(model, **options)
