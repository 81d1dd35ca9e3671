"""Discrete-event co-simulation of predictive control with separate time scales.

The names in ``__all__``, `cosim.math` and `cosim.models` are public. Everything else may change.
"""

from . import math
from .control.manual import ControllerState
from .control.mpc import MPC
from .control.schemes import AdvancedStep, Compensated, Plain, RealTimeIteration
from .estimation.observer import AugmentedObserver, OutputDisturbance
from .modeling.errors import InputError, NumericalError
from .modeling.model import Model
from .modeling.signals import Signal
from .modeling.variables import Var
from .modifiers.secant import Broyden, Regression
from .optim.criteria import Soft
from .optim.parametric import ParametricNLP
from .optim.path_following import PathFollowing
from .optim.regularization import Regularization, gershgorin
from .optim.steady import SteadyState, steady_optimum
from .optim.transcription import Collocation, Euler
from .results.files import load, save
from .results.plots import plot
from .results.summary import summary
from .study.scenario import Scenario
from .timeline.sensors import Sensor
from .timeline.simulate import simulate

__all__ = [
    "MPC",
    "AdvancedStep",
    "AugmentedObserver",
    "Broyden",
    "Collocation",
    "Compensated",
    "ControllerState",
    "Euler",
    "InputError",
    "Model",
    "NumericalError",
    "OutputDisturbance",
    "ParametricNLP",
    "PathFollowing",
    "Plain",
    "RealTimeIteration",
    "Regression",
    "Regularization",
    "Scenario",
    "Sensor",
    "Signal",
    "Soft",
    "SteadyState",
    "Var",
    "gershgorin",
    "load",
    "math",
    "plot",
    "save",
    "simulate",
    "steady_optimum",
    "summary",
]
