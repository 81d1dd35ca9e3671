"""What a run is judged by. No controller sees any of it.

`objective.py` chooses the cost and the constraints, and `plant_cost.py` evaluates them on the plant's true values.
`limits.py` finds the limits of single variables among them, for the plots. `steady_loss.py` compares the run with the
plant's true steady-state optimum.
"""
