"""Turns one point into one outcome on a worker node. Internal to nmservice."""
