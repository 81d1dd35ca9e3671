"""Controllers that compute their outputs directly, once in each period.

`PID`, `Schedule` and `Task` implement `Periodic` (`base`): an immutable description whose state the timeline passes
from one job to the next. A task's function may keep a state of its own. `fresh` restores that before each run, and uses
`contents` to read and write the variables that a function can reach.
"""
