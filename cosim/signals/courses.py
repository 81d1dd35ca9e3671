"""The waveforms of signals: the ways in which a value can depend on time. It is a table, a function, or random.

Pickled signals name this module and its classes, so those names must stay.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..base import errors, limits
from ..base.arrays import Array
from ..base.errors import InputError, NumericalError
from ..base.streams import stream

# Times are multiplied by this before a lookup, so that one which is short of a jump by round-off counts as past it.
_ROUNDING = 1 + 1e-12
_BLOCK_SIZE = 1024


class Waveform(Protocol):
    """A scalar function of time. ``held`` is whether it is piecewise constant."""

    held: bool

    def value(self, time: float) -> float:
        """The value at one time. At a jump, it is the new value."""

    def at(self, times: Array) -> Array:
        """The values at several times."""
        return np.array([self.value(time) for time in times.tolist()])

    def breaks(self, start: float, end: float) -> list[float]:
        """The times of its known jumps and kinks, from ``start`` up to but not including ``end``."""
        return []


class Table(Waveform):
    """Values at given times, held or interpolated linearly between them, and constant beyond both ends."""

    def __init__(self, times: ArrayLike, values: ArrayLike, linear: bool) -> None:
        if any(np.asarray(numbers).dtype.kind in "mM" for numbers in (times, values)):
            raise InputError("A signal's times must be numbers. For date-times, use Signal.from_xarray.")
        try:
            self.times = np.array(times, float)
            self.values = np.array(values, float)
        except (TypeError, ValueError):
            raise InputError("A signal's times and values must be numbers.") from None
        self.held = not linear
        if self.times.ndim != 1 or self.times.shape != self.values.shape or not self.times.size:
            raise InputError(
                "A signal needs flat, non-empty times and values of one length, "
                f"not of shapes {self.times.shape} and {self.values.shape}."
            )
        for what, numbers in (("time", self.times), ("value", self.values)):
            if not np.isfinite(numbers).all():
                i = np.isfinite(numbers).argmin()
                raise InputError(f"A signal's {what} at index {i} is {numbers[i]}.")
        if (np.diff(self.times) <= 0).any():
            i = (np.diff(self.times) <= 0).argmax()
            raise InputError(f"A signal's times must increase: {self.times[i + 1]:g} follows {self.times[i]:g}.")

    def at(self, times: Array) -> Array:
        if not self.held:
            return np.interp(times, self.times, self.values)
        return self.values[np.maximum(self.times.searchsorted(times * _ROUNDING, "right") - 1, 0)]

    def value(self, time: float) -> float:
        if not self.held:
            return float(np.interp(time, self.times, self.values))
        return self.values[max(int(self.times.searchsorted(time * _ROUNDING, "right")) - 1, 0)]

    def breaks(self, start: float, end: float) -> list[float]:
        return self.times[self.times.searchsorted(start) : self.times.searchsorted(end)].tolist()


class Function(Waveform):
    """The user's function of time, which is assumed to be smooth."""

    held = False

    def __init__(self, function: Callable[[float], float]) -> None:
        self.function = function

    def value(self, time: float) -> float:
        try:
            return errors.finite("Its value", float(self.function(time)))
        except Exception as error:
            raise NumericalError(f"A signal's function failed at time {time:g}: {error}") from error


class RandomWaveform(Waveform):
    """A random value that is drawn anew every ``period``. The run's ``seed`` and the signal's ``name`` fix it."""

    held = True
    period: float
    seed: int
    name: str

    def breaks(self, start: float, end: float) -> list[float]:
        return [self.period * draw for draw in range(math.ceil(start / self.period), math.ceil(end / self.period))]

    def _place(self, time: float) -> tuple[int, int]:
        """The block of draws that a time falls in, and its place there."""
        return divmod(int(max(time, 0) * _ROUNDING / self.period), _BLOCK_SIZE)


class Uniform(RandomWaveform):
    """Independent draws between ``low`` and ``high``."""

    def __init__(self, low: float, high: float, period: float, seed: int, name: str) -> None:
        self.low = low
        self.high = high
        self.period = period
        self.seed = seed
        self.name = name

    def value(self, time: float) -> float:
        block, place = self._place(time)
        return self.low + (self.high - self.low) * _random_block(self.seed, self.name, block).item(place)


class GaussMarkov(RandomWaveform):
    """Gaussian draws, of which each has the ``correlation`` φ with the one before.

    In units of the standard deviation ``sd``, x₀ = w₀ and xₖ = φ xₖ₋₁ + √(1 − φ²) wₖ, with independent standard normal
    w. So every draw has the same spread, the first too.
    """

    def __init__(self, mean: float, sd: float, period: float, correlation: float) -> None:
        self.mean = mean
        self.sd = sd
        self.period = period
        self.correlation = correlation
        self.seed = 0
        self.name = ""

    def value(self, time: float) -> float:
        block, place = self._place(time)
        # Each draw depends on all before it. A horizon may look somewhat beyond the longest run.
        if block * _BLOCK_SIZE > 2 * limits.STEPS.largest:
            limits.STEPS.check(time / self.period, f"A random signal's value at time {time:g} takes")
        blocks = _gaussian_blocks(self.seed, self.name, self.correlation)
        while len(blocks) <= block:
            draws = stream(self.seed, "signal", self.name, len(blocks)).standard_normal(_BLOCK_SIZE).tolist()
            if not blocks:
                # With this as the value before the first, the first is its own draw.
                last = draws[0] * self.correlation / (1 + math.sqrt(1 - self.correlation**2))
            else:
                last = blocks[-1][-1]
            blocks.append(_filtered(draws, last, self.correlation))
        return self.mean + self.sd * blocks[block].item(place)


def _filtered(draws: list[float], last: float, correlation: float) -> Array:
    """The Gauss–Markov process that these independent ``draws`` drive, from the value ``last``."""
    gain = math.sqrt(1 - correlation**2)
    values = []
    for draw in draws:
        last = correlation * last + gain * draw
        values.append(last)
    return np.array(values)


@functools.lru_cache(maxsize=256)
def _gaussian_blocks(seed: int, name: str, correlation: float) -> list[Array]:
    """The blocks of one Gauss–Markov process that have been computed so far. The caller appends to the list."""
    return []


@functools.lru_cache(maxsize=256)
def _random_block(seed: int, name: str, index: int) -> Array:
    """Draws come in numbered blocks, so that a value does not depend on the order in which times are asked for."""
    return stream(seed, "signal", name, index).random(_BLOCK_SIZE)
