"""Algebra that several methods share. It needs only NumPy."""
