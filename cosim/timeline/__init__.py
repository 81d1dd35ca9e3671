"""The discrete-event simulation of a control system. This is the only package that imports SimPy.

`simulate.py` is the entry point. It checks its arguments (`conditions.py`) and builds a `Run` (`run.py`), which joins
four parts. `plant/` integrates the plant between events. `network/` takes the readings, and carries every value from
its writer to its readers. `controllers/` has the processes of each kind of controller, behind one interface.
`scheduling/` has the clock, and decides when their jobs start and end. As the run goes on, these parts add to the
`RunRecord` (`record.py`), from which the dataset is made. `scoring/` judges the plant's true trajectory.
"""
