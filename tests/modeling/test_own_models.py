"""What a user's own model may contain: algebraic and vector variables, constraints, odd names, odd units."""

import math

import numpy as np
import pytest
import xarray as xr
from scipy.linalg import solve_discrete_are
from scipy.special import erf
from toys import SOLVERS, first_plan, lag, regulator

import cosim
from cosim import InputError, Soft, Var


def valve(**changes):
    """The outflow solves flow³ + flow = 2·level + u, and starts from a poor guess."""
    arguments = {
        "states": {"level": Var(1.0)},
        "inputs": {"u": Var(0.0, min=-1, max=3)},
        "algebraics": {"flow": Var(9.0, max=1.2, scale=1)},
        "residuals": lambda v: {"flow": v.flow**3 + v.flow - 2 * v.level - v.u},
        "ode": lambda v: {"level": v.u - v.flow},
    }
    return cosim.Model(**arguments | changes)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("method", [cosim.Collocation(), cosim.Collocation(2, "legendre")])
def test_algebraic_variables_are_consistent_on_every_row_and_keep_their_bounds(solver, method):
    controller = regulator(
        valve(), cost=lambda v: (v.level - 3) ** 2 + 0.1 * v.u**2, discretization=method, solver=solver
    )
    run = cosim.simulate(valve(), controller, until=8, latency={"nlp": 0.3})
    flow, level, u = (run[name].values.ravel() for name in ("z_plant", "x_plant", "u_plant"))
    assert (run.job_status == "ok").all()
    assert flow[0] == pytest.approx(1.0)
    assert np.abs(flow**3 + flow - 2 * level - u).max() < 1e-10
    assert flow[-1] == pytest.approx(1.2, abs=5e-3)


def test_an_algebraic_model_runs_like_its_explicit_twin():
    implicit = lag(
        algebraics={"z": Var(1.0)},
        residuals=lambda v: {"z": cosim.math.exp(v.z) - 2 - v.x**2},
        ode=lambda v: {"x": v.u - v.z - v.x},
    )
    explicit = lag(ode=lambda v: {"x": v.u - cosim.math.log(2 + v.x**2) - v.x})
    parts = {
        "scheme": cosim.AdvancedStep(cosim.PathFollowing(tolerance=1e-9)),
        "estimator": cosim.Kalman(Q=1, R=1),
        "terminal": "target",
    }
    one, other = (
        cosim.simulate(m, regulator(m, **parts), until=5, noise=0.1, optimum=True) for m in (implicit, explicit)
    )
    for name in ("u", "loss"):
        xr.testing.assert_allclose(one[name], other[name], atol=1e-7)


def test_vector_variables_work_with_numpy():
    a = np.array([[-1.0, 0, 0], [1, -1, 0], [0, 1, -1]])
    model = cosim.Model(
        states={"c": Var([0.0, 0.0, 0.0], max=[9, 9, 0.5], units="M")},
        inputs={"feed": Var([0.0, 0.0])},
        parameters={"A": a},
        ode=lambda v: {"c": v.A @ v.c + np.append(v.feed, 0) - 0 * cosim.math.exp(v.c) * np.tanh(v.c)},
    )
    controller = cosim.MPC(
        model, lambda v: np.sum((v.c - 1) ** 2), period=1, horizon=8, move_penalty={"feed": [0.1, 0.2]},
        constraints=lambda v: {"dose": v.feed <= [0.8, 5]}, solver="sqp",
    )  # fmt: skip
    run = cosim.simulate(model, controller, until=25, noise={"c[1]": 0})
    assert run.plant_state.values.tolist() == ["c[0]", "c[1]", "c[2]"]
    assert run.y.values[-1] == pytest.approx([0.8, 0.5, 0.5], abs=5e-3)
    assert run.constraint.values.tolist() == ["c[0]", "c[1]", "c[2]", "dose[0]", "dose[1]"]


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_nonlinear_constraint(solver):
    model = lag(inputs={"u": Var(0.1), "w": Var(0.1)})
    controller = regulator(
        model, cost=lambda v: -v.u - 2 * v.w, constraints=lambda v: v.u**2 + v.w**2 <= 5, solver=solver
    )
    assert first_plan(controller).moves[0] == pytest.approx([1, 2], abs=1e-6)


@pytest.mark.parametrize("scheme", [cosim.Plain(), cosim.AdvancedStep()])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_start_outside_a_soft_bound_solves_and_returns_as_fast_as_it_can(solver, scheme):
    model = lag(9.0, inputs={"u": Var(0.0, min=-1, max=1)})
    soft = regulator(
        model, constraints=lambda v: {"ceiling": Soft(v.x <= 0.5, weight=100)}, solver=solver, scheme=scheme
    )
    run = cosim.simulate(model.with_parameters(load=0.01), soft, until=6)
    assert (run.job_status == "ok").all()
    assert run.u[0] == pytest.approx(-1, abs=1e-6)
    assert run.y[-1] == pytest.approx(0.5, abs=0.01)
    assert run.violation.sel(constraint="ceiling")[0] == 8.5


@pytest.mark.parametrize("solver", SOLVERS)
def test_each_soft_constraint_has_its_own_weight(solver):
    def constraints(v):
        return [Soft(v.u <= 1, weight=2), Soft(v.w <= 1, weight=10), Soft(v.q == 5, weight=1)]

    model = lag(inputs={name: Var() for name in "uwq"})
    controller = regulator(
        model, cost=lambda v: (v.u - 3) ** 2 + (v.w - 3) ** 2 + v.q**2, period=2, constraints=constraints, solver=solver
    )
    assert first_plan(controller).moves[0] == pytest.approx([2, 1, 0.5], abs=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("factors", [(1000, 1), (1, 1000), (1e-3, 1e-3)])
def test_rescaling_a_variable_by_1000_leaves_the_physical_inputs_unchanged(solver, factors):
    def inputs(kx, ku):
        def model(gain):
            return cosim.Model(
                states={"x": Var(0.5 * kx, min=0, max=2 * kx)},
                inputs={"u": Var(0.5 * ku, min=0, max=2 * ku)},
                ode=lambda v: {"x": kx * (gain * v.u / ku - (v.x / kx) ** 2)},
            )

        parts = {
            "estimator": cosim.OutputDisturbance(),
            "modifiers": cosim.Broyden(every=2),
            "scheme": cosim.AdvancedStep(),
        }
        controller = regulator(
            model(1),
            cost=lambda v: 0.5 * v.u / ku - v.x / kx,
            terminal="target",
            move_penalty=0.1 / ku**2,
            solver=solver,
            **parts,
        )
        return cosim.simulate(model(0.8), controller, until=7).u.values / ku

    assert inputs(*factors) == pytest.approx(inputs(1, 1), abs=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_integral_of_x_squared_plus_u_squared_is_tanh_1(solver):
    model = lag(1.0, inputs={"u": Var()}, ode=lambda v: {"x": v.u})
    moves = first_plan(
        regulator(model, cost=lambda v: v.x**2 + v.u**2, period=0.01, horizon=100, solver=solver)
    ).moves.ravel()
    x = 1 + 0.01 * np.append(0, np.cumsum(moves))
    assert 0.01 * np.sum((x[:-1] ** 2 + x[:-1] * x[1:] + x[1:] ** 2) / 3 + moves**2) == pytest.approx(
        np.tanh(1), abs=1e-5
    )


@pytest.mark.parametrize("solver", SOLVERS)
def test_with_the_riccati_terminal_cost_mpc_is_lqr(solver):
    a, b, q = np.array([[1.1, 0.5], [0, 0.9]]), np.array([[0.0], [1.0]]), np.diag([1.0, 2.0])
    p = solve_discrete_are(a, b, q, [[0.5]])
    model = cosim.Model(
        states={"x": Var([1.0, -2.0])}, inputs={"u": Var()}, step=lambda v: {"x": a @ v.x + b[:, 0] * v.u}, period=1
    )
    controller = cosim.MPC(
        model, lambda v: v.x @ q @ v.x + 0.5 * v.u**2, horizon=3, terminal_cost=lambda v: v.x @ p @ v.x, solver=solver
    )
    run = cosim.simulate(model, controller, until=5)
    assert run.u.values == pytest.approx(-run.y.values @ (b.T @ p @ a / (0.5 + b.T @ p @ b)).T, abs=1e-7)


NUMPY = {"acos": np.arccos, "asin": np.arcsin, "atan": np.arctan, "erf": erf}


@pytest.mark.parametrize("name", sorted(set(cosim.math.__all__) - {"where", "interp", "interp2d", "previous"}))
def test_math_functions_on_numbers_arrays_and_in_gekko(name):
    ours, theirs = getattr(cosim.math, name), NUMPY.get(name) or getattr(np, name)
    extra = (0.4,) if name in ("minimum", "maximum") else ()
    assert ours(0.3, *extra) == pytest.approx(theirs(0.3, *extra))
    assert ours(np.array([0.3, 0.5]), *extra) == pytest.approx(theirs(np.array([0.3, 0.5]), *extra))
    best = cosim.steady_optimum(lag(0.3, ode=lambda v: {"x": 0.3 - v.x}), lambda v: (v.u - ours(v.x, *extra)) ** 2)
    assert best.inputs["u"] == pytest.approx(theirs(0.3, *extra), abs=1e-7)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("x", [-0.5, 0.5])
def test_where_and_powers(solver, x):
    def cost(v):
        return (v.u - cosim.math.where(v.x > 0, 2**v.x, v.x**3 - v.x**-2)) ** 2

    best = cosim.steady_optimum(lag(x, ode=lambda v: {"x": x - v.x}), cost, solver=solver)
    assert best.inputs["u"] == pytest.approx(2**x if x > 0 else x**3 - x**-2, abs=1e-7)


def stored(v):
    values = np.zeros(1)
    values[0] = v.x
    return values


@pytest.mark.parametrize(
    ("rate", "advice"),
    [
        (lambda v: 1 if v.x > 0 else 2, r"Write cosim.math.where\(v.x > 0, a, b\)"),
        (lambda v: max(v.x, 0), "cosim.math.maximum"),
        (lambda v: math.exp(v.x), r"Write cosim.math.exp\(v.x\) instead"),
        (stored, "collect values in a list"),
        (lambda v: v.x > 0, "not a comparison"),
    ],
)
def test_plain_python_on_a_variable_says_what_to_write(rate, advice):
    with pytest.raises(InputError, match=advice):
        lag(ode=lambda v: {"x": rate(v)})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: valve(residuals=lambda v: {"flow": v.level - 1}),
            "do not determine flow: the model is not of index 1",
        ),
        (lambda: valve(residuals=None), "go together"),
        (lambda: lag(states={"x": Var([0, 0])}, ode=lambda v: {"x": v.u}), "must have 2 values, but has 1"),
        (lambda: lag(states={"x": Var([0, 0]), "x[1]": Var()}), "names both a state and an entry"),
        (lambda: lag(states={"a\nb": Var()}), "must be printable"),
        (lambda: regulator(constraints=lambda v: {"top": v.x - 1}), "'top' must compare variables"),
        (lambda: regulator(constraints=lambda v: 0 <= v.x <= 1), "as two constraints"),
        (lambda: regulator(horizon=10**9), "The limit is 2,000,000"),
        (lambda: cosim.simulate(lag(), regulator(), until=1e9), "The limit is 2,000,000"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_names_stay_text_through_gekko_the_file_and_the_plot(tmp_path):
    names = ["T", "t", "θ in/out", 'it\'s "$x^$"', "End Model\\ ! #", "_private", "time"]
    model = cosim.Model(
        states={name: Var(float(i), units="$/m³_{") for i, name in enumerate(names)},
        inputs={"../[bold]valve": Var()},
        ode=lambda v: {name: v["../[bold]valve"] - (i + 1) * v[name] for i, name in enumerate(names)},
    )
    controller = cosim.MPC(
        model, lambda v: (v.T - 1) ** 2 + (v.t - 2) ** 2, period=1, horizon=2, constraints=lambda v: {"a/b $": v.T <= 9}
    )
    run = cosim.simulate(model, controller, until=2, noise={"θ in/out": 0.1}, out=tmp_path / "é 1.nc")
    assert (run.job_status == "ok").all()
    assert xr.load_dataset(tmp_path / "é 1.nc").state.values.tolist() == names
    assert "../[bold]valve" in cosim.summary(run)
    cosim.plot(run).savefig(tmp_path / "a.png")


@pytest.mark.parametrize("period", [1e-3, 1.0, 1e3])
def test_a_stiff_algebraic_plant_survives_jumps_of_its_input(period):
    plant = valve(ode=lambda v: {"level": 1e3 * (v.u + 2 - v.flow)})
    controller = regulator(
        valve(algebraics={"flow": Var(1.0)}),
        cost=lambda v: (v.u - v.jump) ** 2,
        period=period,
        horizon=1,
        parameters={"jump": cosim.Signal.uniform(-1, 3, period=period, known="now")},
    )
    assert cosim.simulate(plant, controller, until=20 * period, latency={"nlp": period / 1e4}).status == "complete"
