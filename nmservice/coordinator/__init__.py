"""Shares slots among jobs, runs their points on a pool, and recovers after a crash."""
