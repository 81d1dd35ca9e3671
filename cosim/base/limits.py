"""The largest sizes that the library accepts.

A size is checked here before the work that it causes, so a request that would fill the memory is refused at once.
The manual's table of limits lists the same numbers.
"""

from __future__ import annotations

from typing import NamedTuple

from .errors import InputError


class SizeLimit(NamedTuple):
    """The ``largest`` number allowed of something. ``unit`` says what is counted, in the plural."""

    largest: int
    unit: str

    def check(self, count: float, subject: str, advice: str = "") -> None:
        """Refuse a ``count`` above the limit. ``subject`` begins the message, as in "The model has"."""
        if count <= self.largest:
            return
        shown = f"{count:,.0f}" if count < 10**15 else f"{count:.3g}" if count < 10**300 else "over 1e300"
        ending = f": {advice}." if advice else "."
        raise InputError(f"{subject} {shown} {self.unit}. The limit is {self.largest:,}{ending}")


STATES = SizeLimit(2_000, "states")
VARIABLES = SizeLimit(2_000_000, "variables")
STEPS = SizeLimit(2_000_000, "steps")
RECORDED_VALUES = SizeLimit(500_000_000, "values")
