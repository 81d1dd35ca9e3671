import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import linprog

from cosim.base.errors import NumericalError
from cosim.solvers.qp.sparse import solve_sparse


def random_problem(seed, linear=False):
    """Feasible and bounded, with one-sided rows, equalities, a repeated row and a row of zeros."""
    rng = np.random.default_rng(seed)
    n, nx, nu = rng.integers(1, 9), rng.integers(0, 4), rng.integers(1, 4)
    nq = nx + nu
    root = rng.normal(size=(n, nq, nq))
    dynamics, offset, dx0 = 0.6 * rng.normal(size=(n, nx, nq)), rng.normal(size=(n, nx)), rng.normal(size=nx)
    general = rng.normal(size=(n, 2, nq))
    rows = np.concatenate((np.tile(np.eye(nq)[nx:], (n, 1, 1)), general, 3 * general[:, :1], 0 * general[:, :1]), 1)
    q, x = rng.normal(size=(n, nq)), dx0
    for k in range(n):
        q[k, :nx] = x
        x = dynamics[k] @ q[k] + offset[k]
    values = np.einsum("kij,kj->ki", rows, q)
    room = rng.choice([0.0, 0.3, 1.0, np.inf], size=(2, *values.shape))
    room[:, :, :nu] = np.minimum(room[:, :, :nu], 2.0)
    room[:, :, -2] = 3 * room[:, :, nu]
    return {
        "dynamics": dynamics,
        "hessian": (not linear) * root @ root.transpose(0, 2, 1),
        "gradient": 3 * rng.normal(size=(n, nq)),
        "offset": offset,
        "dx0": dx0,
        "rows": rows,
        "lower": values - room[0],
        "upper": values + room[1],
    }


def condensed(dynamics, offset, dx0, **_):
    """The matrix and the vector that give all of q from the inputs."""
    n, nx, nq = dynamics.shape
    inputs = np.eye(n * (nq - nx) + 1)
    x, parts = np.outer(dx0, inputs[-1]), []
    for k in range(n):
        parts.append(np.vstack((x, inputs[k * (nq - nx) : (k + 1) * (nq - nx)])))
        x = dynamics[k] @ parts[-1] + np.outer(offset[k], inputs[-1])
    return np.vstack(parts)[:, :-1], np.vstack(parts)[:, -1]


def assert_optimal(problem, q, mu, unit=1.0):
    basis, free = condensed(**problem)
    rows, lower, upper = (problem[name] for name in ("rows", "lower", "upper"))
    values = np.einsum("kij,kj->ki", rows, q)
    slope = np.einsum("kij,kj->ki", problem["hessian"], q) + problem["gradient"] + np.einsum("kij,ki->kj", rows, mu)
    assert q.ravel() == pytest.approx(basis @ q[:, len(problem["dx0"]) :].ravel() + free, abs=1e-9)
    assert np.abs(basis.T @ slope.ravel()).max() < 1e-9 * unit
    assert np.maximum(lower - values, values - upper).max() < 1e-9
    assert np.abs(values - np.where(mu > 0, upper, lower))[mu != 0].max(initial=0) < 1e-9


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("linear", [False, True])
def test_solutions_meet_the_optimality_conditions_with_exact_complementarity(linear, unit):
    for seed in range(15):
        problem = random_problem(seed, linear)
        problem |= {name: unit * problem[name] for name in ("hessian", "gradient")}
        assert_optimal(problem, *solve_sparse(**problem), unit)


def test_linear_programs_agree_with_linprog_on_cost_and_on_feasibility():
    verdicts = set()
    for seed in range(30):
        problem = random_problem(seed, linear=True)
        for side in ("lower", "upper"):
            problem[side][-1, 0] += 1.0
        basis, free = condensed(**problem)
        rows, gradient = block_diag(*problem["rows"]), problem["gradient"].ravel()
        bounds = np.r_[problem["upper"].ravel() - rows @ free, rows @ free - problem["lower"].ravel()]
        matrix, finite = np.vstack((rows @ basis, -rows @ basis)), np.isfinite(bounds)
        expected = linprog(gradient @ basis, matrix[finite], bounds[finite], bounds=(None, None))
        found = solve_sparse(**problem)
        verdicts.add(expected.success)
        assert (found is not None) == expected.success
        if expected.success:
            assert gradient @ (found[0].ravel() - free) == pytest.approx(expected.fun, abs=1e-7)
    assert verdicts == {True, False}


@pytest.mark.parametrize("seed", range(10))
def test_value_functions_make_indefinite_stages_convex(seed):
    problem = random_problem(seed)
    dynamics, hessian = problem["dynamics"], problem["hessian"]
    n, nx, _ = dynamics.shape
    hessian[:-1] += 20 * dynamics[:-1].transpose(0, 2, 1) @ dynamics[:-1]
    hessian[:, :nx, :nx] -= 20 * np.eye(nx)
    value = np.zeros((n, nx, nx))
    for k in range(n - 1, 0, -1):
        w = hessian[k] + dynamics[k].T @ value[k] @ dynamics[k]
        value[k - 1] = w[:nx, :nx] - w[:nx, nx:] @ np.linalg.solve(w[nx:, nx:], w[nx:, :nx])
    assert_optimal(problem, *solve_sparse(**problem, cost_to_go=value))


def battery(n):
    price = 80 + 50 * np.sin(np.arange(n) / 15) + 8 * np.random.default_rng(0).normal(size=n)
    step = [1.0, 0.24, -0.26]
    return {
        "dynamics": np.tile(step, (n, 1, 1)),
        "hessian": np.zeros((n, 3, 3)),
        "gradient": np.outer(price, [0, 1, -1]),
        "offset": np.zeros((n, 1)),
        "dx0": np.array([5.0]),
        "rows": np.tile([[0, 1, 0], [0, 0, 1], step], (n, 1, 1)),
        "lower": np.tile([0.0, 0, 1], (n, 1)),
        "upper": np.tile([3.0, 3, 10], (n, 1)),
    }


def test_a_long_horizon_with_most_rows_active():
    problem = battery(480)
    q, mu = solve_sparse(**problem)
    assert_optimal(problem, q, mu)
    assert np.count_nonzero(mu) > 900


@pytest.mark.parametrize("gap", [1e-3, 1e-7, 0.0, -1e-8, -1e-6])
def test_a_bound_at_the_edge_of_what_can_be_reached(gap):
    problem = battery(200)
    problem["lower"][2, 2] = 5 + 3 * 3 * 0.24 + gap
    if gap > 0:
        assert solve_sparse(**problem) is None
    else:
        assert_optimal(problem, *solve_sparse(**problem))


def test_a_time_limit_that_has_passed_stops_the_solve():
    with pytest.raises(TimeoutError):
        solve_sparse(**battery(100), time_limit=0.0)


def test_an_unbounded_problem_is_not_called_infeasible():
    problem = battery(5)
    problem["upper"][:] = np.inf
    problem["gradient"][:, 1] = -1.0
    with pytest.raises(NumericalError, match="unbounded"):
        solve_sparse(**problem)
