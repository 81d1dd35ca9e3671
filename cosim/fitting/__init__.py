"""Parameter estimation from recorded data: `cosim.fit`.

A fit is a weighted nonlinear least-squares problem, discretised by collocation as the MPC's problem is.
``unknowns.py`` says what is estimated, ``mesh.py`` divides the experiments into steps, ``noise.py`` weights the
residuals, and ``problem.py`` makes a nonlinear program of the three. ``fit.py`` is the entry point. It calls the
multi-start search in ``search.py``, within the outer iteration of ``dead_times.py`` if dead times are fitted. From each
start, ``local.py`` finds a local minimum: it alternates ``levenberg_marquardt.py`` with new estimates of the noise and
with the mesh refinement of ``discretization.py``. At the minimum, ``sensitivity.py`` gives the standard errors,
``diagnostics.py`` the warnings, and ``result.py`` the `Fit` with its table and its plot.
"""
