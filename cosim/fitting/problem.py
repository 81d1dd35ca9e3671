"""A fit as a nonlinear program with one stage for each step of the mesh, on the MPC's own collocation.

The parameters θ are appended to the model's state x as constant states. That keeps the stage-wise structure which the
solvers exploit, so the work grows linearly with the number of steps. A stage integrates the model from the augmented
state s = (x, θ) before it, and reaches x̃. Each entry of the augmented state after it is then one of three things:

- *propagated*: the entry of (x̃, θ). This is the ordinary case.
- *decided*: the entry of the stage's free variable v. So are θ in the very first step, and an unknown initial state.
- *given*: the entry of the constant c. So is a known initial state.

Masks among the stage's parameters select the case, so one stage serves every step. Its cost is

    ‖W (y − y_measured)‖² + Σᵢ ρᵢ ((vᵢ − cᵢ) / scaleᵢ)² + γ ‖(x − x̃) / scale‖²,

with the weights of `CostWeights`. This is a sum of squares of the stage's variables, so the Hessian of the cost alone,
without the curvature of the constraints, is the Gauss-Newton Hessian.

`FitStage` builds the symbolic stage. `FitProblem` joins it to a mesh, and reads the solver's variables ``w``, which are
scaled and have a row for each step. As elsewhere, z stands for the model's algebraic variables, and p for its vector of
signals and delayed values, which here has the fitted parameters too.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..base.arrays import Array
from ..modeling.sizes import gathered
from ..problems.stage import Iterate, Stage
from ..problems.transcription import Collocation, Interval, Node, define_algebraics
from ..solvers.kkt import Derivatives, Point
from .mesh import NO_ROW, DeadTimeLinearization, Mesh
from .unknowns import InitialState, Unknowns

_METHOD = Collocation()
_POINTS = ca.collocation_points(_METHOD.degree, _METHOD.points)
# The order of accuracy of Radau collocation.
ORDER = 2 * _METHOD.degree - 1


class FitScales(NamedTuple):
    """The typical magnitudes of the states, the algebraic variables, the parameters and the outputs."""

    x: Array
    z: Array
    theta: Array
    y: Array


class MeshTrajectory(NamedTuple):
    """The parameters, and the states and algebraic variables at the end of each step, all unscaled."""

    theta: Array
    x: Array
    z: Array


class CostWeights(NamedTuple):
    """The constants in the cost, with a row for each step.

    ``residual`` is W. ``regularization`` is ρ, which draws each decided entry towards its ``centre`` c. If there is a
    ``gap_penalty`` γ, then x is decided at every step, so the model's continuity is a penalty instead of a constraint.
    """

    residual: Array
    centre: Array
    regularization: Array
    gap_penalty: Array | None = None

    def regularized(self, weight: Array, towards: Array) -> CostWeights:
        """With a further quadratic term. Two such terms add up to one, around the weighted mean of their centres."""
        total = self.regularization + weight
        centre = towards + self.regularization / total * (self.centre - towards)
        return self._replace(centre=centre, regularization=total)


class _RampInterval(Interval):
    """A collocation interval over which p changes linearly by ``p_change``. The last argument is p at its start."""

    def __init__(self, p_change: ca.SX, *arguments: Any) -> None:
        self._p_start = arguments[-1]
        self._p_change = p_change
        super().__init__(*arguments)

    def _node(self, name: str, x: ca.SX) -> Node:
        # The collocation points are named "1", "2", ... and "last".
        fraction = _POINTS[-1] if name == "last" else _POINTS[int(name) - 1]
        self._p = self._p_start + fraction * self._p_change
        return super()._node(name, x)


class FitStage:
    """The symbolic stage, which serves any mesh. ``has_ramps`` is whether p can vary within a step.

    ``scale`` is that of the augmented state. ``bounded`` marks its entries that have a bound in some experiment.
    """

    def __init__(self, unknowns: Unknowns, starts: list[InitialState], scales: FitScales, has_ramps: bool) -> None:
        self.unknowns = unknowns
        self.scales = scales
        self.scale = scale = np.concatenate((scales.x, scales.theta))
        # The model is rescaled to this trajectory. Its sizes begin with those of x and z.
        sizes = gathered(unknowns.model, "scale")
        sizes[: len(scales.x) + len(scales.z)] = np.concatenate((scales.x, scales.z))
        model = unknowns.model.resized(sizes)
        layout = unknowns.layout
        nx = len(scales.x)
        ny = len(scales.y)

        stage = Stage()
        before, after = stage.state("state", scale, scale)
        free = stage.free("free", scale, scale)
        reached = stage.dependent("reached", scales.x, scales.x)

        def p_with_theta(name: str, state: ca.SX) -> ca.SX:
            p = ca.SX(stage.parameter(name, len(model.nominal)))
            for place, index in unknowns.in_p.items():
                p[place] = state[nx + index]
            return p

        # The model's equations over the step.
        u = stage.parameter("u", len(model.inputs))
        p = p_with_theta("p", before)
        interval = (stage, model, _METHOD, stage.parameter("duration"), before[:nx], reached, u, p)
        if has_ramps:
            _RampInterval(stage.parameter("p change", p.numel()), *interval)
        else:
            Interval(*interval)

        # The augmented state after the step. An initial state that is fitted as a parameter is given by θ.
        propagated, decided, centre = (
            stage.parameter(name, len(scale)) for name in ("propagated", "decided", "centre")
        )
        given = ca.SX(centre)
        for place, index in unknowns.in_x.items():
            given[place] += stage.parameter("is first") * after[nx + index]
        following = propagated * ca.vertcat(reached, before[nx:]) + decided * free + (1 - propagated - decided) * given
        labels = [*model.states.labels, *layout.labels]
        stage.define([f"the value of {label!r}" for label in labels], after - following, scale)

        # A finite placeholder creates the row of a bound. `FitProblem.point` supplies the values.
        bounded_x = np.any([np.isfinite(start.lower) | np.isfinite(start.upper) for start in starts], axis=0)
        self.bounded = np.append(bounded_x, np.isfinite(layout.lower) | np.isfinite(layout.upper))
        stage.bound("free", [f"the bound of {label!r}" for label in labels], np.where(self.bounded, 0, -np.inf), np.inf)

        # The outputs at the end of the step.
        u_read = stage.parameter("u read", len(model.inputs))
        p_read = p_with_theta("p read", after)
        z = define_algebraics(stage, model, "read", after[:nx], u_read, p_read)
        y = stage.dependent("y", scales.y, scales.y)
        modelled = model.output(after[:nx], z, u_read, p_read)
        for name, index in unknowns.delays.items():
            # Changing a dead time would change the mesh, so its effect enters to first order only.
            modelled += stage.parameter(f"derivative {name}", ny) * (after[nx + index] - stage.parameter(f"at {name}"))
        names = [f"the output {label!r}" for label in model.outputs.labels]
        stage.define(names, y - modelled, scales.y)
        # These inequality rows are never active. They make the QP compute the outputs' sensitivities.
        stage.bound("y", names, -np.inf, np.inf, every=True)

        stage.cost = (
            ca.sumsqr(stage.parameter("weights", ny) * (y - stage.parameter("measured", ny)))
            + ca.dot(stage.parameter("regularization", len(scale)), ((free - centre) / scale) ** 2)
            + stage.parameter("gap penalty") * ca.sumsqr((after[:nx] - reached) / scales.x)
        )
        self.finished = stage.finish()
        self.derivatives = Derivatives(self.finished)


class FitProblem:
    """The stage on one mesh. ``unknown`` marks, for each step, the entries of (x, θ) that the fit estimates there."""

    def __init__(self, fit_stage: FitStage, mesh: Mesh) -> None:
        self.fit_stage = fit_stage
        self.mesh = mesh
        self.unknowns = fit_stage.unknowns
        self.stage = fit_stage.finished
        self.scale = fit_stage.scale
        self.nx = nx = len(fit_stage.scales.x)
        layout = self.unknowns.layout
        is_first = mesh.is_first[:, None]

        # Bounds apply to θ, and to the initial states that are not known.
        self._known = np.pad(is_first & mesh.start.known, ((0, 0), (0, len(layout))))
        has_bounds = is_first & ~mesh.start.known
        self._lower = np.hstack(
            (np.where(has_bounds, mesh.start.lower, -np.inf), np.tile(layout.lower, (len(mesh), 1)))
        )
        self._upper = np.hstack((np.where(has_bounds, mesh.start.upper, np.inf), np.tile(layout.upper, (len(mesh), 1))))
        self._given = np.pad(mesh.start.value, ((0, 0), (0, len(layout))))
        # The stage adds θ to these entries.
        self._given[:, list(self.unknowns.in_x)] = 0.0

        self.unknown = np.zeros(self._lower.shape, bool)
        self.unknown[mesh.is_first | mesh.restarts, :nx] = True
        self.unknown[0, nx:] = True
        self.unknown &= ~self._known

        self._constants = {"duration": mesh.duration[:, None], "is first": is_first}
        self._constants |= {"u": mesh.u, "p": mesh.p, "p change": mesh.p_change}
        self._constants |= {"u read": mesh.u_read, "p read": mesh.p_read, "measured": np.nan_to_num(mesh.y)}
        if mesh.dead_times is not None:
            self._add_dead_times(mesh.dead_times)

    def _add_dead_times(self, linearization: DeadTimeLinearization) -> None:
        """Give the stage the outputs' derivatives, and bound each dead time to its trust region."""
        for (name, index), at, derivatives, radius in zip(self.unknowns.delays.items(), *linearization):
            by_step = np.zeros(self.mesh.y.shape)
            by_step[self.mesh.row != NO_ROW] = derivatives
            self._constants |= {f"derivative {name}": by_step, f"at {name}": at}
            column = self.nx + index
            self._lower[:, column] = np.maximum(self._lower[:, column], at - radius)
            self._upper[:, column] = np.minimum(self._upper[:, column], at + radius)

    def value(self, w: Array, name: str) -> Array:
        """The unscaled values of one of the stage's variables. It has no columns if the stage lacks that variable."""
        place = self.stage.variables.get(name, slice(0))
        return w[:, place] * self.stage.scale[place]

    def state(self, w: Array) -> Array:
        """Rows of (x, θ), clipped to the bounds, which a solver may have violated by round-off."""
        return np.clip(self.value(w, "state"), self._lower, self._upper)

    def trajectory(self, w: Array) -> MeshTrajectory:
        state = self.state(w)
        return MeshTrajectory(state[0, self.nx :], state[:, : self.nx], self.value(w, "algebraic read"))

    def residuals(self, w: Array) -> Array:
        """The measured outputs minus the model's, with NaN where nothing was measured."""
        return self.mesh.y - self.value(w, "y")

    def initial_guess(self, trajectory: MeshTrajectory) -> Array:
        """Variables ``w`` on a trajectory, with the states at the collocation points interpolated linearly."""
        theta, x, z = trajectory
        # The state that enters the very first step is never used, but the model is differentiated there. It gets the
        # second step's value, since the derivative may not exist at the initial state, as that of √h at h = 0.
        unused = x[min(1, len(x) - 1)]
        before = np.vstack((unused, x[:-1]))
        state = np.hstack((x, np.tile(theta, (len(x), 1))))
        reached = np.where(self.mesh.duration[:, None] > 0, x, before)
        interior = np.hstack([before + fraction * (reached - before) for fraction in _POINTS[:-1]])
        blocks = {"state": state, "free": state, "reached": reached, "interior": interior}
        blocks["y"] = self._constants["measured"]
        # Each of the remaining variables is z at some point of the step.
        return np.hstack([blocks.get(name, z) for name in self.stage.variables]) / self.stage.scale

    def _decisions(self, weights: CostWeights) -> Array:
        """The entries of (x, θ) that the optimisation decides, for each step."""
        decisions = self.unknown.copy()
        if weights.gap_penalty is not None:
            decisions[self.mesh.duration > 0, : self.nx] = True
        return decisions

    def point(self, w: Array, weights: CostWeights, frozen: Array | bool = False, lam: Array | None = None) -> Point:
        """The problem evaluated at ``w``, with the multipliers ``lam`` of its equalities, which are zero by default.

        ``frozen`` marks entries of (x, θ) that would be decided, but are to keep their present values.
        """
        state = self.state(w)
        decisions = self._decisions(weights)
        decided = decisions & ~np.asarray(frozen)
        propagated = ~decisions & ~self._known
        # An unused entry of the free variable is regularised to a point inside its bounds, which thus stay inactive.
        margin = np.minimum(self.scale, (self._upper - self._lower) / 2)
        centre = np.where(propagated, np.clip(state, self._lower + margin, self._upper - margin), state)
        centre = np.where(decided, weights.centre, np.where(self._known, self._given, centre))
        parameters = {"propagated": propagated, "decided": decided, "centre": centre, "weights": weights.residual}
        parameters["regularization"] = np.where(decided, weights.regularization, 1.0)
        if weights.gap_penalty is not None:
            parameters["gap penalty"] = weights.gap_penalty[:, None]
        bounded = self.fit_stage.bounded
        # A frozen entry may lie on its bound, which would be active for no purpose.
        relaxation = np.where(decisions & ~decided, np.inf, 0.0)
        bounds = {"free": ((self._lower - relaxation)[:, bounded], (self._upper + relaxation)[:, bounded])}
        # The first step has no length, so the state that enters it is the one that it reaches.
        entering = np.append(self.value(w[:1], "reached"), state[0, self.nx :])
        data = self.stage.data(len(w), entering, self._constants | parameters, bounds)
        w = w.copy()
        w[:, self.stage.variables["free"]] = np.where(decided, state, centre) / self.scale
        if lam is None:
            lam = np.zeros((len(w), self.stage.width - self.stage.nu))
        return self.fit_stage.derivatives.point(Iterate(w, lam, np.zeros(data.lower.shape)), data)

    def feasibility_weights(self, w: Array) -> CostWeights:
        """A cost that ignores the measurements and only keeps the decided entries near their values in ``w``."""
        state = self.state(w)
        return CostWeights(np.zeros(self.mesh.y.shape), state, np.ones(state.shape))

    def cost(self, w: Array, weights: CostWeights) -> float:
        """The sum of the stage costs, without the terms of unused free variables."""
        state = self.state(w)
        cost = np.square(weights.residual * np.nan_to_num(self.residuals(w))).sum()
        regularization = weights.regularization * np.square((state - weights.centre) / self.scale)
        cost += regularization[self._decisions(weights)].sum()
        if weights.gap_penalty is not None:
            gaps = (state[:, : self.nx] - self.value(w, "reached")) / self.scale[: self.nx]
            cost += weights.gap_penalty @ np.square(gaps).sum(axis=1)
        return float(cost)
