"""Each compiled kernel against dense linear algebra."""

from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import block_diag, null_space
from scipy.optimize import linprog

from cosim.base.errors import NumericalError
from cosim.problems.stage import Data, Iterate, Stage
from cosim.solvers.kkt import Derivatives
from cosim.solvers.qp import active_set, riccati
from cosim.solvers.qp.active_set import ActiveSetQP
from cosim.solvers.qp.elimination import Elimination, LinearTerms
from cosim.solvers.qp.linearization import Linearization

N, NX, NU, NZ, NR = 5, 3, 2, 6, 4
NQ = NX + NU


def linear_quadratic(seed):
    """A random problem by stage, and its Hessian and equations over the whole horizon."""
    random = np.random.default_rng(seed)
    dynamics, root = random.normal(size=(N, NX, NQ)) / 2, random.normal(size=(N, NQ, NQ))
    hessian, rows = root @ root.transpose(0, 2, 1), random.normal(size=(N, NR, NQ))
    terms, x0 = LinearTerms(*(random.normal(size=(N, size)) for size in (NQ, NX, NR))), random.normal(size=NX)
    links = np.kron(np.eye(N), np.eye(NX, NQ))
    links[NX:, :-NQ] -= block_diag(*dynamics[:-1])
    right = np.concatenate((x0, terms.offset[:-1].ravel()))
    return SimpleNamespace(**locals(), nx=NX, nu=NU, whole=block_diag(*hessian))


def stationary(hessian, gradient, equations, right):
    system = np.block([[hessian, equations.T], [equations, np.zeros((len(right), len(right)))]])
    return np.split(np.linalg.solve(system, np.concatenate((-gradient, right))), [len(gradient)])


def response(qp, factor, v):
    q = np.empty((N, NQ))
    riccati.forward_sweep(qp.dynamics, factor, qp.x0, v, qp.terms.offset, q)
    return q


def test_riccati_solves_the_dense_kkt_system():
    qp = linear_quadratic(0)
    factor = riccati.factorise(qp.dynamics, qp.hessian)
    q = response(qp, factor, riccati.optimum(qp.dynamics, factor, qp.terms.gradient, qp.terms.offset))
    assert q.ravel() == pytest.approx(stationary(qp.whole, qp.terms.gradient.ravel(), qp.links, qp.right)[0])


@pytest.mark.parametrize("margin", [-1e-6, 1e-6])
def test_riccati_exists_just_if_the_reduced_hessian_is_positive(margin):
    qp = linear_quadratic(1)
    free = null_space(qp.links)
    least = np.linalg.eigvalsh(free.T @ qp.whole @ free)[0]
    assert (riccati.factorise(qp.dynamics, qp.hessian + (margin - least) * np.eye(NQ)) is None) == (margin < 0)


def test_v_whitens_the_cost_and_a_sensitivity_is_the_slope_in_it():
    qp = linear_quadratic(2)
    factor, slope = riccati.factorise(qp.dynamics, qp.hessian), np.empty(N * NU)
    moves = np.array([response(qp, factor, v) - response(qp, factor, 0 * v) for v in np.eye(N * NU)])
    flat = moves.reshape(N * NU, -1)
    assert flat @ qp.whole @ flat.T == pytest.approx(np.eye(N * NU), abs=1e-10)
    for k in range(N):
        riccati.constraint_normal(qp.dynamics, factor, k, qp.rows[k, 0], np.empty((2, NQ)), slope)
        assert slope == pytest.approx(moves[:, k] @ qp.rows[k, 0], abs=1e-12)


@pytest.mark.parametrize("method", ["active set", "sparse"])
def test_a_qp_meets_the_kkt_conditions_or_is_infeasible_by_highs(method):
    feasible = 0
    for seed in range(60):
        qp = linear_quadratic(seed)
        random, base = qp.random, qp.terms.rows
        # A repeated row, and one that nothing moves.
        qp.rows[2, 1], qp.rows[0, 3, NX:] = 2 * qp.rows[2, 0], 0.0
        inside = np.linalg.lstsq(qp.links, qp.right)[0] + null_space(qp.links) @ random.normal(size=N * NU)
        rows = block_diag(*qp.rows)
        middle = base + (rows @ inside).reshape(N, NR) + (seed % 3 == 0) * random.normal(size=(N, NR))
        lower, upper = middle - random.uniform(0, 1, (N, NR)), middle + random.uniform(0, 1, (N, NR))
        lower[random.random((N, NR)) < 0.3] = -np.inf
        held = np.zeros((N, NR), np.int8)
        if seed % 2:
            held[2, :2], lower[2, :2], upper[2, :2] = 2, middle[2, :2], middle[2, :2]
        face = ActiveSetQP(qp, qp.hessian, held.ravel(), riccati.factorise(qp.dynamics, qp.hessian))
        if method == "sparse":
            found = face.solve_sparse(qp.terms, qp.x0, lower, upper)
        else:
            v = riccati.optimum(qp.dynamics, face.riccati, qp.terms.gradient, qp.terms.offset)
            found = face.solve(qp.terms, v, qp.x0, lower, upper, random.integers(-1, 2, N * NR, np.int8))
        limits = np.minimum(np.concatenate(((upper - base).ravel(), (base - lower).ravel())), 1e6)
        highs = linprog(np.zeros(N * NQ), np.vstack((rows, -rows)), limits, qp.links, qp.right, (None, None))
        assert (found is not None) == highs.success
        if found is not None:
            feasible += 1
            q, mu = found.q.ravel(), found.mu
            value = base + (rows @ q).reshape(N, NR)
            assert qp.links @ q == pytest.approx(qp.right, abs=1e-9)
            assert (lower - 1e-8 <= value).all() and (value <= upper + 1e-8).all()
            assert np.where(mu > 0, upper, lower)[mu != 0] == pytest.approx(value[mu != 0], abs=1e-8)
            slope = qp.whole @ q + qp.terms.gradient.ravel() + rows.T @ mu.ravel()
            assert null_space(qp.links).T @ slope == pytest.approx(0, abs=1e-7)
    assert 40 <= feasible < 60


def nonlinear(seed, curvature=3.0):
    """A random point of a random problem whose defects need pivoting and fill in, and its dense derivatives."""
    random, stage = np.random.default_rng(seed), Stage()
    x, after = stage.state("x", np.ones(NX), np.zeros(NX))
    u, z = stage.free("u", np.ones(NU), np.zeros(NU)), stage.dependent("z", np.ones(NZ), np.zeros(NZ))
    s, p, nd = ca.vertcat(x, u, z, after), stage.parameter("p", 2), NZ + NX

    def mixed(size):
        return ca.sparsify(ca.DM(random.normal(size=(size, NQ + nd)) * (random.random((size, NQ + nd)) < 0.25))) @ s

    defects = 2 * s[(NQ + random.permutation(nd)).tolist()] + ca.sin(mixed(nd) + p[0]) / 2
    stage.define(["d"] * nd, defects, np.ones(nd))
    stage.constrain("g", ["g"] * NR, ca.sin(mixed(NR) / 3) + p[1] * u[0] + u[1], -np.inf, np.inf, 1.0)
    stage.cost = curvature * ca.sumsqr(s) + p[0] * ca.sumsqr(mixed(3)) / 20
    problem = stage.finish()
    iterate = Iterate(*(random.normal(size=(N, size)) / 3 for size in (NU + nd, nd, NR)))
    data = Data(random.normal(size=NX), random.random((N, 2)), np.full((N, NR), -50.0), np.full((N, NR), 50.0))

    w, given = ca.SX.sym("w", NU + nd, N), ca.SX.sym("given", NX + 2 * N)
    stages = ca.vertcat(ca.horzcat(given[:NX], w[-NX:, :-1]), w)
    cost, defect, rows = map(ca.vec, problem.function.map(N)(stages, ca.reshape(given[NX:], 2, N)))
    lagrangian = ca.sum1(cost) + ca.dot(iterate.lam.ravel(), defect) + ca.dot(iterate.mu.ravel(), rows)
    parts = [ca.gradient(lagrangian, ca.vec(w)), defect, rows]
    results = [ca.sum1(cost), *parts, *(ca.jacobian(part, by) for by in (ca.vec(w), given) for part in parts)]
    dense = ca.Function("dense", [w, given], results)(iterate.w.T, np.concatenate((data.x0, data.p.ravel())))
    derivatives = Derivatives(problem)
    return derivatives, derivatives.point(iterate, data), [np.array(part).squeeze() for part in dense]


def test_a_point_has_the_values_and_the_residual_of_the_whole_problem():
    derivatives, point, (cost, gradient, defect, rows, *_) = nonlinear(0)
    assert point.cost == pytest.approx(cost)
    for found, expected in ((point.gradient, gradient), (point.defect, defect), (point.rows, rows)):
        assert found.ravel() == pytest.approx(expected)
    assert point.residual == pytest.approx(np.abs([*gradient, *defect, *point.iterate.mu.ravel()]).max())
    raised = point.data._replace(lower=point.data.lower + 99)
    assert derivatives.point(point.iterate, raised).residual == pytest.approx(49 - rows.min(), rel=0.3)
    for part in range(3):
        broken = [array.copy() for array in point.iterate]
        broken[part][2, 1] = np.nan
        assert derivatives.point(Iterate(*broken), point.data).residual == np.inf


@pytest.mark.parametrize(
    ("shift", "stages"), [((1, 2), [1, 1, 2, 3, 4]), ((2, 7), [2, 3, 4, 4, 4]), ((1, 0), range(5))]
)
def test_a_shift_takes_later_stages(shift, stages):
    derivatives, point, _ = nonlinear(0)
    shifted = derivatives.best_shift(point.arguments, point.data, (shift,), 0.0)
    for found, expected in zip(shifted.iterate, point.iterate.take(list(stages))):
        assert (found == expected).all()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("most_rows", [128, 1])
def test_a_step_for_new_data_solves_the_dense_kkt_system(seed, most_rows, monkeypatch):
    monkeypatch.setattr(active_set, "_MOST_ROWS", most_rows)
    monkeypatch.setattr(active_set, "_MORE_ROWS", 0)
    derivatives, point, (_, gradient, defect, rows, hessian, jacobian, normals, *by_data) = nonlinear(seed)
    derivatives.pattern.make_room(0)
    (w, lam, mu), data, equal = point.iterate, point.data, [4, 9, 18]
    data.lower.flat[equal] = data.upper.flat[equal] = 0.1
    change = np.random.default_rng(seed).normal(size=NX + 2 * N) / 10
    goal = data._replace(x0=data.x0 + change[:NX], p=data.p + change[NX:].reshape(N, 2))
    prepared = Linearization(derivatives, derivatives.point(point.iterate, data)).prefetch()
    step = prepared.step(goal)
    # Later work must leave an earlier step as it is.
    _ = prepared.step(data).iterate, Linearization(derivatives, derivatives.point(Iterate(2 * w, lam, mu), goal))

    gradient, defect, rows = (value + slope @ change for value, slope in zip((gradient, defect, rows), by_data))
    equations, right = np.vstack((jacobian, normals[equal])), np.concatenate((-defect, 0.1 - rows[equal]))
    dw, multipliers = stationary(hessian, gradient - normals.T @ mu.ravel(), equations, right)
    assert step.exact
    assert step.iterate.w.ravel() == pytest.approx(w.ravel() + dw, abs=1e-8)
    assert step.free == pytest.approx(step.iterate.w[:, :NU])
    assert step.iterate.lam.ravel() == pytest.approx(lam.ravel() + multipliers[:-3], abs=1e-7)
    assert step.iterate.mu.flat[equal] == pytest.approx(multipliers[-3:], abs=1e-7)


def test_a_singular_stage_is_refused_and_spoils_no_later_one():
    stage, one = Stage(), np.ones(1)
    u, a, b = stage.free("u", one, one), stage.dependent("a", one, one), stage.dependent("b", one, one)
    stage.define(
        ["first", "second"], ca.vertcat(stage.parameter("p") * (a + b) - u, stage.parameter("p") * a), np.ones(2)
    )
    stage.cost = b**2
    problem = stage.finish()
    derivatives = Derivatives(problem)
    singular, regular = (derivatives.point(problem.start(1), problem.data(1, np.zeros(0), {"p": p})) for p in (0, 2))
    with pytest.raises(NumericalError, match="does not determine"):
        Elimination(derivatives, singular)
    assert Elimination(derivatives, regular).hessian.item() == pytest.approx(2 / 2**2)


def test_a_held_row_makes_an_indefinite_qp_solvable_without_changing_it():
    qp = linear_quadratic(3)
    held = np.zeros((N, NR), np.int8)
    held[:, 0] = 1
    qp.hessian -= 50 * qp.rows[:, 0, :, None] * qp.rows[:, 0, None, :]
    assert riccati.factorise(qp.dynamics, qp.hessian) is None
    face, normals = ActiveSetQP(qp, qp.hessian, held.ravel()), block_diag(*qp.rows[:, :1])
    v = riccati.optimum(qp.dynamics, face.riccati, qp.terms.gradient, qp.terms.offset)
    found = face.solve(qp.terms, v, qp.x0, np.full((N, NR), -np.inf), np.where(held, 1.0, np.inf), face.held)
    equations, right = np.vstack((qp.links, normals)), np.concatenate((qp.right, 1 - qp.terms.rows[:, 0]))
    q, multipliers = stationary(block_diag(*qp.hessian), qp.terms.gradient.ravel(), equations, right)
    assert face.shift == 0
    assert found.q.ravel() == pytest.approx(q)
    assert found.mu[:, 0] == pytest.approx(multipliers[-N:])
    assert found.wrong_sign == (multipliers[-N:] < 0).any()
