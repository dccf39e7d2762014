"""The fronts that follow SciPy."""
