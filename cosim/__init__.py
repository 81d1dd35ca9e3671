"""Discrete-event co-simulation of predictive control with separate time scales.

The names in ``__all__``, `cosim.math` and `cosim.models` are public. Everything else may change.
The names are listed in ``__init__.pyi``. Each is imported when it is first used, since the numerical libraries take a
second to load.
"""

import importlib as _importlib

import lazy_loader as _lazy_loader

from .base.stopwatch import stopped as _stopped

_import_public_name, _, __all__ = _lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    # A user's function may be the first to ask for a name, and the import must not count as its job's latency.
    with _stopped():
        # The shipped cases are left out of ``__all__``, so that ``from cosim import *`` hides no user's "models".
        value = _importlib.import_module(".models", __name__) if name == "models" else _import_public_name(name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
