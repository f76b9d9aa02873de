"""The numerical core: pure functions on arrays, with no pandas.

Arrays lead with a batch axis, so one sample, a jackknife and a bootstrap run the same code.
Observations run along the last axis. Shapes in docstrings use B for the batch, n for rows,
d for variables, r for shocks and k for controls.
"""
