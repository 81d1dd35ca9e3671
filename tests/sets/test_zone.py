import numpy as np
import pytest
from toys import SOLVERS, first_plan, lag, regulator

import cosim
from cosim import InputError, Polytope, Var, Zone

DIRECT = cosim.Model(
    states={"a": Var(), "b": Var()}, inputs={"u": Var(), "w": Var()}, step=lambda v: {"a": v.u, "b": v.w}, period=1
)


def first_move(zone, solver, **options):
    return first_plan(
        cosim.MPC(DIRECT, lambda v: (v.u - 3) ** 2 + (v.w - 3) ** 2, horizon=1, zone=zone, solver=solver, **options)
    )


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("zone", "expected"),
    [
        (Zone({"a": (None, 1)}, l2=3), [1.5, 3]),
        (Zone({"a": (0, 1), "b": (0, 5)}, l1=2), [2, 3]),
        (Zone({"a": (0, 1)}, l1=10), [1, 3]),
        (Zone({"a": (0, 1)}, l1=2, l2=1), [1.5, 3]),
        (Zone(Polytope(["a", "b"], [[1, 1]], [2]), l2=1), [2, 2]),
    ],
)
def test_equation_9_in_closed_form(zone, expected, solver):
    assert first_move(zone, solver).moves[0] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_target_lies_in_the_zone_or_in_a_smaller_one(solver):
    for target, edge in ((None, 1.0), ({"a": (0, 0.5)}, 0.5)):
        plan = first_move(Zone({"a": (0, 1)}, l2=1, target=target), solver, terminal="equality")
        assert plan.target["x"][0] == pytest.approx([edge, 3], abs=1e-6)
        assert plan.moves[0] == pytest.approx([edge, 3], abs=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Zone({"x": (0, 1)}), "needs a weight"),
        (lambda: Zone({"x": (1, 0)}, l2=1), "zone of x is empty"),
        (lambda: Zone({"x": 1}, l2=1), "must be a pair"),
        (lambda: Polytope(["x"], [[1, 2]], [1]), "one offset for each row"),
        (lambda: regulator(lag(), zone=Zone({"X": (0, 1)}, l2=1)), "Did you mean 'x'"),
        (lambda: regulator(lag(), zone={"x": (0, 1)}), "cosim.Zone"),
    ],
)
def test_bad_zones(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize("units", [(1, 1), (1e-12, 1), (1e25, 1e-9), (1e9, 1e22)])
@pytest.mark.parametrize("row_size", [1e-12, 1, 1e18])
def test_a_polytope_does_not_depend_on_its_units(units, row_size):
    """The triangle has the corners (0, 0), (2, 1) and (1, 2). Only one facet misses the origin."""
    normals = row_size * np.array([[1, -2], [-2, 1], [1, 1], [-1, 0]]) / units
    box = Polytope(["a", "b"], normals[:3], row_size * np.array([0, 0, 3])).bounds()
    np.testing.assert_allclose(np.array([box["a"], box["b"]]).T / units, [[0, 0], [2, 2]], atol=1e-12)
    with pytest.raises(InputError, match="empty"):
        Polytope(["a", "b"], normals, row_size * np.array([0, 0, 3, -2.00001]))


def test_a_polytope_has_no_bound_along_a_ray_that_it_holds():
    slab = Polytope(["a", "b", "c"], [[-1, 1, 1], [0, 1, 0], [1, -1, -1]], [2, 3, 2])
    assert slab.bounds() == {"a": (-np.inf, np.inf), "b": (-np.inf, 3), "c": (-np.inf, np.inf)}


@pytest.mark.parametrize(("low", "high"), [(1e-12, 10), (1e-30, 10), (0, 1e19), (0, 1e30), (1e-20, 1e20)])
def test_very_near_and_very_far_facets_do_not_hide_the_others(low, high):
    normals = [[1, 1], [-1, 0], [0, -1], [1, 0], [0, 1]]
    for rows in (4, 5):
        box = Polytope(["a", "b"], normals[:rows], [1, -low, 0, high, high][:rows]).bounds()
        np.testing.assert_allclose([box["a"], box["b"]], [[0, 1], [0, 1]], atol=1e-9)
