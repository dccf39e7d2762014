"""The former name of `RunOptions`."""

from nmservice.local.options import RunOptions

Manner = RunOptions
