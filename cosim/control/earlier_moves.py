"""The moves of earlier samples, as states of the horizon problem.

Rate limits and move penalties need every input's last move, and `previous` may reach further back. These are the
moves as they were sent, one for each sample. A dead time has its own register, which holds what really acted.
"""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca

from ..base.arrays import column
from ..modeling.variables import Layout
from ..problems.stage import Stage


class EarlierMoves:
    """A shift register that reaches back ``depths`` samples for each input.

    ``slots`` says, for each of its states, which input it holds and from how many samples ago.
    """

    def __init__(self, inputs: Layout, depths: Sequence[int]) -> None:
        self._inputs = inputs
        self.slots = [(i, age) for i, depth in enumerate(depths) for age in range(1, depth + 1)]
        self.sources = [i for i, _ in self.slots]
        self.depth = max(depths)

    def add_to(self, stage: Stage, u: ca.SX) -> dict[tuple[int, int], ca.SX]:
        """Add the register to a stage whose move is ``u``, and return the earlier moves by slot."""
        if not self.slots:
            return {}
        scale = self._inputs.scale[self.sources]
        register, following = stage.state("previous", scale, self._inputs.initial[self.sources])
        moves = dict(zip(self.slots, ca.vertsplit(register)))
        shifted = column(u[i] if age == 1 else moves[i, age - 1] for i, age in self.slots)
        stage.define([f"the input {self._inputs.labels[i]!r}" for i in self.sources], following - shifted, scale)
        return moves
