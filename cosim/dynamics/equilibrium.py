"""A model's steady state for given constant inputs, and its steady-state gain.

If the model conserves a total, such as the mass in a closed system, its steady state is not unique and its Jacobian is
singular. One balance equation is then redundant, and is replaced by the condition that the total keeps its value.
"""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from ..base.arrays import Array, largest
from ..base.errors import NumericalError
from ..base.program import Program
from ..base.stopwatch import stopped
from ..modeling.equations import Equations
from .evaluation import Evaluator
from .invariants import conserved
from .newton import INCONSISTENT, SETTLED, eliminate, linearisation, settle


class Equilibrium:
    """The map from constant inputs and signals to the steady state.

    Each method searches from the states ``guess``, or else from the model's initial states. A conserved total keeps the
    value that it has there.
    """

    def __init__(self, model: Equations) -> None:
        self.model = model
        self._evaluator = Evaluator(model)
        self._scales = np.array(model.states.scale, float), np.array(model.algebraics.scale, float)

    @cached_property
    @stopped()
    def _conserved(self) -> tuple[Array, Array]:
        """The indices of the states whose balances are replaced, and a row of weights for each conserved total.

        The rows are combined so that each has weight 1 on its own replaced state, and 0 on the other replaced states.
        """
        sums, replaced, _ = conserved(self.model)
        return np.array(replaced, np.int64), np.ascontiguousarray(np.linalg.solve(sums[:, replaced], sums))

    @cached_property
    @stopped()
    def _balances(self) -> Program:
        """The steady-state equations, which are the residuals and then the rates, linearised in (z, x)."""
        model = self.model
        x, z, _, _ = model.arguments
        rates = model.rhs(*model.arguments) - (0 if model.period is None else x)
        return linearisation(model.arguments, ca.vertcat(model.residual(*model.arguments), rates), ca.vertcat(z, x))

    def _state(self, u: Array, signals: Array, guess: Array | None) -> tuple[Array, Array, Array, Array]:
        """The (x, z, u, p) that a stable model settles at from ``guess``."""
        model = self.model
        evaluator = self._evaluator
        p = self.model.settled(u, signals)
        x = model.states.initial if guess is None else guess
        z = model.algebraics.initial
        point = np.concatenate((x, z, u, p), dtype=float)
        outcome = settle(self._balances.handle, evaluator.residuals.handle, point, *self._scales, *self._conserved)
        z = point[len(x) : len(x) + len(z)]
        x = point[: len(x)]
        if outcome == SETTLED:
            return x, z, u, p
        if outcome == INCONSISTENT:
            # This raises an error that names the residual which cannot be made zero.
            evaluator.algebraics(x, z, u, p)
        raise NumericalError(f"the model has no steady state near its initial state for the inputs {u}")

    def solve(self, u: Array, signals: Array, guess: Array | None = None) -> tuple[Array, Array, Array]:
        """The steady states, algebraic variables and outputs."""
        point = self._state(u, signals, guess)
        return point[0], point[1], self._evaluator.output(*point)

    def gain(self, u: Array, signals: Array, guess: Array | None = None) -> Array:
        """The steady-state gain dy/du = D − CA⁻¹B, with a row for each output (Eq. 31 of Vaccari et al. 2021)."""
        a, b, c, d = self._evaluator.linearise(*self._state(u, signals, guess))
        n = len(a)
        replaced, sums = self._conserved
        if self.model.period is not None:
            a = a - np.eye(n)
        if replaced.size:
            # A conserved total does not change with the inputs. Its row is scaled like the other rows of A.
            a[replaced] = -(largest(a.diagonal()) or 1.0) * sums
            b[replaced] = 0.0
        # The gain is the Schur complement of A in [[A, B], [C, D]].
        system = np.empty((n + len(c), n + len(u)))
        system[:n, :n] = a
        system[:n, n:] = b
        system[n:, :n] = c
        system[n:, n:] = d
        if not eliminate(system, n):
            raise np.linalg.LinAlgError("Singular matrix")
        return system[n:, n:]
