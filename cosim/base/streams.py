"""Reproducible random numbers, with an independent stream for each source of randomness."""

from __future__ import annotations

import numpy as np


def stream(seed: int, *source: str | int) -> np.random.Generator:
    """The generator for one source, such as a sensor's noise, which the words and numbers in ``source`` identify.

    It depends only on ``seed`` and ``source``, so adding another source to a run does not change its numbers.
    """
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=tuple(repr(source).encode())))
