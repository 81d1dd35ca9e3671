"""When a predictive controller computes, relative to its samples.

A `Scheme` decides what is solved, for which time, and what is sent when a job is lost. It has no state: it is asked by
the `Driver` of one controller, which holds the plans and knows the time. `base.py` has both interfaces, and each other
file has all the decisions of one scheme.
"""

from .advanced_step import AdvancedStep
from .base import Scheme
from .compensated import Compensated
from .plain import Plain
from .real_time_iteration import RealTimeIteration

__all__ = ["AdvancedStep", "Compensated", "Plain", "RealTimeIteration", "Scheme"]
