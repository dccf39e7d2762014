"""The models of a job's objective, and their validation."""
