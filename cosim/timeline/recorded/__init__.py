"""Running a state estimator over recorded data, without a simulation: `cosim.estimate`.

``steps.py`` turns the data into a list of estimator steps, each a prediction followed by a measurement update.
``offline.py`` takes the estimator through that list and collects its estimates in a dataset.
"""
