"""Tables, against SciPy and NumPy."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import PchipInterpolator
from scipy.optimize import brentq

import cosim
from cosim import InputError, Var
from cosim.math import interp, interp2d
from cosim.modeling.tracing.symbols import Symbol, unwrap
from cosim.sets.intervals import Enclosure, IntervalArray

OPENING, FLOW = [0, 20, 40, 60, 80, 100], [0, 0.1, 1, 3, 6.5, 7]
XP, YP = np.array([0, 1, 1.5, 4]), np.array([-2, 0, 1, 5, 6])
UNEVEN = np.array([[0, 0, 1, 9, 9], [0, 0.1, 8, 9, 9.5], [0, 7, 8, 9.1, 20], [1, 7, 8.1, 30, 30]])


def traced(function, count=1):
    x = ca.SX.sym("x", count)
    return unwrap("table", function(*(Symbol(x[i]) for i in range(count)))), x


def evaluated(function, *points):
    """The values and the gradients of the traced function."""
    value, x = traced(function, len(points))
    values, slopes = ca.Function("f", [x], [value, ca.gradient(value, x)])(np.array([p.ravel() for p in points]))
    return values.full().reshape(points[0].shape), slopes.full()


@pytest.mark.parametrize("count", [2, 3, 7, 100])
def test_a_curve_equals_pchip(count):
    random = np.random.default_rng(count)
    xp, fp = np.cumsum(random.uniform(0.1, 2, count)), random.normal(size=count).round(1)
    x, reference = np.append(xp, random.uniform(xp[0], xp[-1], 50)), PchipInterpolator(xp, fp)
    values, slopes = evaluated(lambda x: interp(x, xp, fp), x)
    assert values == pytest.approx(reference(x), abs=1e-12)
    assert slopes[0] == pytest.approx(reference(x, 1), abs=1e-11)
    assert interp(x, xp, fp) == pytest.approx(reference(x), abs=1e-12)


def test_small_values_of_a_wide_table_keep_their_digits():
    xp = np.arange(15.0)
    assert evaluated(lambda x: interp(x, xp, 10**-xp), xp[:-1])[0] * 10 ** xp[:-1] == pytest.approx(1, rel=1e-12)


def test_beyond_the_table_the_slope_turns_into_that_of_the_last_interval():
    x = np.array([-1e5, -1e-7, 100 + 1e-7, 1e5])
    values, slopes = evaluated(lambda x: interp(x, OPENING, FLOW), x)
    assert slopes[0] == pytest.approx([0.005, *PchipInterpolator(OPENING, FLOW)([0, 100], 1), 0.025], abs=1e-8)
    assert values == pytest.approx(interp(x, OPENING, FLOW))


@pytest.mark.parametrize("fp", [FLOW, [5, 1, 0, 0, 2, 7], [0, 4, 6, 7, 8, 8], [1, 2, 3, 4, 5, 6]])
def test_numpys_interp_keeps_its_meaning(fp):
    x = np.linspace(-30, 130, 33)
    for ends in ({}, {"left": -1, "right": 9}):
        values = evaluated(lambda x, ends=ends: np.interp(x, OPENING, fp, **ends), x)[0]
        assert values == pytest.approx(np.interp(x, OPENING, fp, **ends), abs=1e-12)


def test_a_surface_of_a_product_is_the_product_of_curves():
    x, y, a, b = *np.meshgrid(np.linspace(-1, 5, 7), np.linspace(-3, 7, 9)), [1, 2, 5, 6], [3, 2, 2, 4, 9]
    assert interp2d(x, y, XP, YP, np.outer(a, b)) == pytest.approx(interp(x, XP, a) * interp(y, YP, b))


@pytest.mark.parametrize("signs", [(1, 1), (-1, 1)])
def test_a_surface_is_monotone_and_smooth_and_passes_through_its_table(signs):
    table = 1e-6 * UNEVEN[:: signs[0], :: signs[1]]

    def surface(x, y):
        return 1e6 * interp2d(x, y, XP, YP, table)

    slopes = evaluated(surface, *np.meshgrid(np.linspace(0, 4, 41), np.linspace(-2, 6, 41)))[1]
    assert (slopes.T * signs).min() > -1e-8
    x, y = np.meshgrid(XP, YP, indexing="ij")
    (values, here), (_, before) = evaluated(surface, x, y), evaluated(surface, x - 1e-9, y - 1e-9)
    assert values == pytest.approx(1e6 * table, abs=1e-12)
    assert here == pytest.approx(before, abs=1e-5)
    assert surface(x + 0.3, y - 0.4) == pytest.approx(evaluated(surface, x + 0.3, y - 0.4)[0])


def test_vectors_and_numbers_mix():
    def tables(a, b):
        both = np.array([a, b])
        return (
            interp(both, OPENING, FLOW).sum() + interp2d(1.0, both, XP, YP, UNEVEN)[1] + interp2d(a, 0, XP, YP, UNEVEN)
        )

    expected = PchipInterpolator(OPENING, FLOW)([4, 5]).sum() + 9 + 7
    assert evaluated(tables, np.array([4.0]), np.array([5.0]))[0] == pytest.approx(expected)


@pytest.mark.parametrize("solver", ["sqp", "ipopt", "gekko"])
@pytest.mark.parametrize("start", [-150.0, 0.0, 300.0])
def test_a_solver_finds_its_way_into_the_table(solver, start):
    problem = cosim.ParametricNLP(
        variables={"x": Var(start)}, parameters={}, cost=lambda v: (interp(v.x, OPENING, FLOW) - 3) ** 2, solver=solver
    )
    assert problem.solve().values["x"] == pytest.approx(60, abs=1e-4)


@pytest.mark.parametrize("solver", ["sqp", "ipopt", "gekko"])
def test_a_convex_tariff_is_least_at_one_of_its_points(solver):
    problem = cosim.ParametricNLP(
        variables={"x": Var(0.0, min=0, max=100)},
        parameters={},
        cost=lambda v: np.interp(v.x, OPENING, [0, 1, 3, 9, 20, 40]) - 0.2 * v.x,
        solver=solver,
    )
    assert problem.solve().values["x"] == pytest.approx(40, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["sqp", "ipopt", "gekko"])
def test_a_loop_with_large_tables_settles_where_scipy_says(solver):
    opening, grid = np.linspace(0, 1, 100), np.linspace(0, 3, 15)
    model = cosim.Model(
        states={"h": Var(1.0)},
        inputs={"u": Var(0.5, min=0, max=1)},
        ode=lambda v: {
            "h": interp(v.u, opening, 30 ** (opening - 0.5))
            - interp2d(v.h, v.u, grid, grid, np.outer(np.sqrt(grid), 1 + grid))
        },
    )
    run = cosim.simulate(model, cosim.MPC(model, lambda v: (v.h - 2) ** 2, period=1, horizon=3, solver=solver), until=6)
    inflow, root = PchipInterpolator(opening, 30 ** (opening - 0.5)), PchipInterpolator(grid, np.sqrt(grid))(2)
    assert set(run.job_status.values) == {"ok"}
    assert run.u.values.ravel()[-1] == pytest.approx(brentq(lambda u: inflow(u) - root * (1 + u), 0, 1), abs=1e-3)


def test_the_integrator_crosses_a_tables_points():
    model = cosim.Model(
        states={"x": Var(95.0)}, inputs={"u": Var(0.0)}, ode=lambda v: {"x": v.u - 5 * interp(v.x, OPENING, FLOW)}
    )
    run = cosim.simulate(model, cosim.Schedule({"u": 0.0}, period=1), until=8)
    curve = PchipInterpolator(OPENING, FLOW)
    reference = solve_ivp(lambda t, x: -5 * curve(x), (0, 8), [95.0], rtol=1e-11, atol=1e-11).y[0, -1]
    assert run.y.values.ravel()[-1] == pytest.approx(reference, rel=1e-7)


def test_bounds_hold_and_shrink_with_a_box_on_a_tables_points():
    def tables(x, y):
        return interp2d(x, y, XP, YP, UNEVEN) + interp(x, XP, [0, 1, 5, 6])

    centres = np.array(np.meshgrid(XP, YP)).reshape(2, -1)
    enclosure, spans = Enclosure(*traced(tables, 2)), []
    for width in (3, 0.3, 1e-3, 1e-6):
        (bound,) = enclosure([IntervalArray(side - width, side + width) for side in centres])
        values = evaluated(tables, *(centres[:, None] + np.random.default_rng(0).uniform(-width, width, (2, 30, 20))))
        assert ((bound.low <= values[0]) & (values[0] <= bound.high)).all()
        spans.append(bound.high - bound.low)
    assert spans[-1] == pytest.approx(spans[-2] / 1e3, rel=0.1)


@pytest.mark.parametrize(
    ("lookup", "message"),
    [
        (lambda x: interp(x, [0, 2, 1], [0, 1, 2]), "xp must increase, but 1 follows 2"),
        (lambda x: np.interp(x, [0, 0], [0, 1]), "xp must increase"),
        (lambda x: interp(x, [0], [0]), "at least 2"),
        (lambda x: interp(x, [0, 1], [0, 1, 2]), "a value for each of the 2"),
        (lambda x: interp(x, [0, 1], [0, np.nan]), "fp must be finite"),
        (lambda x: interp(x, [0, 1], [0, x]), "not variables"),
        (lambda x: interp("open", [0, 1], [0, 1]), "looked up at numbers"),
        (lambda x: interp2d(x, x, XP, YP, UNEVEN.T), r"shape \(4, 5\)"),
        (lambda x: interp2d(x, x, [0, 1], [0, 1], [[0, 1], [2]]), "rows of equal length"),
        (lambda x: interp2d([x, x], [x, x, x], XP, YP, UNEVEN), "arrays that match"),
    ],
)
def test_a_bad_table_is_refused(lookup, message):
    with pytest.raises(InputError, match=message):
        cosim.Model(states={"x": Var(0.0)}, inputs={"u": Var(0.0)}, ode=lambda v: {"x": lookup(v.x)})
