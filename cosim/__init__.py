"""Discrete-event co-simulation of predictive control with separate time scales.

The names in ``__all__``, `cosim.math` and `cosim.models` are public. Everything else may change.
Each is imported when it is first used, since the numerical libraries take a second to load.
"""

import importlib as _importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from . import math
    from .base.errors import InputError, NumericalError
    from .control.manual import ControllerState
    from .control.mpc import MPC
    from .control.optimal_plan import optimal_plan
    from .control.periodic.pid import PID
    from .control.periodic.schedule import Schedule
    from .control.periodic.task import Task
    from .control.schemes import AdvancedStep, Compensated, Plain, RealTimeIteration
    from .control.tracking import Tracking
    from .dynamics.fmi.fmu import FMU
    from .estimation.custom import CustomEstimator
    from .estimation.kalman import Kalman
    from .estimation.moving_horizon import MovingHorizon
    from .estimation.observer import AugmentedObserver, OutputDisturbance
    from .estimation.state_disturbance import DisturbanceKalmanState, Tatjewski
    from .fitting.fit import fit
    from .fitting.result import Fit
    from .modeling.linear.constructors import state_space, transfer_functions
    from .modeling.model import Model
    from .modeling.variables import Var
    from .modifiers.custom import CustomModifiers
    from .modifiers.exact import ExactGradients
    from .modifiers.robust import RobustModifiers
    from .modifiers.secant import Broyden, Regression
    from .problems.constraints import Soft
    from .problems.regularization import Regularization
    from .problems.transcription import Collocation, Euler
    from .results.files import save
    from .results.metrics import delay_margin, metrics, replay
    from .results.plots import plot
    from .results.summary import summary
    from .results.sweep_plot import plot_sweep
    from .results.tracking import overall_error, tracking_errors
    from .sets.cells import InvariantSet
    from .sets.invariant import invariant_set
    from .sets.polytope import Polytope
    from .sets.zone import Zone
    from .signals.signal import Signal
    from .solvers.gershgorin import gershgorin
    from .solvers.parametric import ParametricNLP
    from .solvers.path_following import PathFollowing
    from .solvers.steady_optimum import SteadyState, steady_optimum
    from .study.lazy import open_study
    from .study.margin import find_delay_margin
    from .study.scenario import Scenario, SchemeName
    from .study.stored import load
    from .study.sweep import sweep
    from .timeline.offline import estimate
    from .timeline.sensors import Sensor
    from .timeline.simulate import simulate

_EXPORTS = {
    "base.errors": ("InputError", "NumericalError"),
    "control.manual": ("ControllerState",),
    "control.mpc": ("MPC",),
    "control.optimal_plan": ("optimal_plan",),
    "control.periodic.pid": ("PID",),
    "control.periodic.schedule": ("Schedule",),
    "control.periodic.task": ("Task",),
    "control.schemes": ("AdvancedStep", "Compensated", "Plain", "RealTimeIteration"),
    "control.tracking": ("Tracking",),
    "dynamics.fmi.fmu": ("FMU",),
    "estimation.custom": ("CustomEstimator",),
    "estimation.kalman": ("Kalman",),
    "estimation.moving_horizon": ("MovingHorizon",),
    "estimation.observer": ("AugmentedObserver", "OutputDisturbance"),
    "estimation.state_disturbance": ("DisturbanceKalmanState", "Tatjewski"),
    "fitting.fit": ("fit",),
    "fitting.result": ("Fit",),
    "modeling.linear.constructors": ("state_space", "transfer_functions"),
    "modeling.model": ("Model",),
    "modeling.variables": ("Var",),
    "modifiers.custom": ("CustomModifiers",),
    "modifiers.exact": ("ExactGradients",),
    "modifiers.robust": ("RobustModifiers",),
    "modifiers.secant": ("Broyden", "Regression"),
    "problems.constraints": ("Soft",),
    "problems.regularization": ("Regularization",),
    "problems.transcription": ("Collocation", "Euler"),
    "results.files": ("save",),
    "results.metrics": ("delay_margin", "metrics", "replay"),
    "results.plots": ("plot",),
    "results.summary": ("summary",),
    "results.sweep_plot": ("plot_sweep",),
    "results.tracking": ("overall_error", "tracking_errors"),
    "sets.cells": ("InvariantSet",),
    "sets.invariant": ("invariant_set",),
    "sets.polytope": ("Polytope",),
    "sets.zone": ("Zone",),
    "signals.signal": ("Signal",),
    "solvers.gershgorin": ("gershgorin",),
    "solvers.parametric": ("ParametricNLP",),
    "solvers.path_following": ("PathFollowing",),
    "solvers.steady_optimum": ("SteadyState", "steady_optimum"),
    "study.lazy": ("open_study",),
    "study.margin": ("find_delay_margin",),
    "study.scenario": ("Scenario", "SchemeName"),
    "study.stored": ("load",),
    "study.sweep": ("sweep",),
    "timeline.offline": ("estimate",),
    "timeline.sensors": ("Sensor",),
    "timeline.simulate": ("simulate",),
}

__all__ = [
    "FMU",
    "MPC",
    "PID",
    "AdvancedStep",
    "AugmentedObserver",
    "Broyden",
    "Collocation",
    "Compensated",
    "ControllerState",
    "CustomEstimator",
    "CustomModifiers",
    "DisturbanceKalmanState",
    "Euler",
    "ExactGradients",
    "Fit",
    "InputError",
    "InvariantSet",
    "Kalman",
    "Model",
    "MovingHorizon",
    "NumericalError",
    "OutputDisturbance",
    "ParametricNLP",
    "PathFollowing",
    "Plain",
    "Polytope",
    "RealTimeIteration",
    "Regression",
    "Regularization",
    "RobustModifiers",
    "Scenario",
    "Schedule",
    "SchemeName",
    "Sensor",
    "Signal",
    "Soft",
    "SteadyState",
    "Task",
    "Tatjewski",
    "Tracking",
    "Var",
    "Zone",
    "delay_margin",
    "estimate",
    "find_delay_margin",
    "fit",
    "gershgorin",
    "invariant_set",
    "load",
    "math",
    "metrics",
    "open_study",
    "optimal_plan",
    "overall_error",
    "plot",
    "plot_sweep",
    "replay",
    "save",
    "simulate",
    "state_space",
    "steady_optimum",
    "summary",
    "sweep",
    "tracking_errors",
    "transfer_functions",
]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


# A type checker that saw this function would accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in ("math", "models"):
            return _importlib.import_module(f".{name}", __name__)
        for module, names in _EXPORTS.items():
            if name in names:
                from .base.stopwatch import stopped

                # A user's function may be the first to ask, in the middle of a job.
                with stopped():
                    globals()[name] = getattr(_importlib.import_module(f".{module}", __name__), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
