"""Predicts the points that a search will ask for, whatever its method."""
