"""Has moved to `nmservice.display.words`."""

from nmservice.display.words import count, one_line

__all__ = ["count", "one_line"]
