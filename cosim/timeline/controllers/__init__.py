"""The controllers of a run, as the timeline sees them.

Each is a `Controller` (`base.py`), which declares what it reads and writes and which processes it starts.
`structure.py` joins them to the plant and to each other by those names. `periodic.py` has the one process of a PID,
a schedule or a task. `mpc.py` starts the processes of a predictive controller, which share memory: `estimator.py`,
`modifiers.py`, and the feedback and background jobs in `control.py`. `model_inputs.py` is what that controller
believes to have driven the plant, and `plans.py` turns its plans into trajectories.
"""
