"""The fronts that follow MATLAB."""
