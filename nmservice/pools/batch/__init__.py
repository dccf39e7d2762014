"""Runs as batch jobs of Slurm, which need nothing but a shared folder."""
