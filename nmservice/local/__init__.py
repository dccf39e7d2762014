"""Searches in the caller's own process, with no server: `minimize`, `fminsearch` and their kin."""
