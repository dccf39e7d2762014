"""The `nmservice` command."""

from nmservice.cli.app import main

__all__ = ["main"]
