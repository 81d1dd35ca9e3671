"""The benchmark cases, each with its plant, its controller's model and its cost.

Each public module has a function ``scenario``, whose keyword arguments are the settings that the command line and
`cosim.sweep` can vary. The modules use only the public API, so any of them can be copied as the start of a study. In
their functions, ``v`` holds the model's variables and parameters by name. Private modules hold what two cases share.
"""
