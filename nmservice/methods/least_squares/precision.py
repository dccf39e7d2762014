"""When a step is too small to be worth taking."""

import numpy as np

from nmservice.methods.options import StopOptions
from nmservice.methods.supervision.tolerance import RELATIVE
from nmservice.numerics.arrays import Vector

GAIN = 1e-2
"""The automatic tolerance on f is this times the relative tolerance, as a share of f."""


class Precision:
    """The job's tolerances. A zero turns one off, and the relative one with it."""

    def __init__(self, stop: StopOptions) -> None:
        self.x, self.f = stop.x_tolerance, stop.f_tolerance
        self.relative = 0.0 if 0 in (self.x, self.f) else stop.relative_tolerance or 0.0

    def met(self, move: Vector, scale: Vector, gain: float, f: float, slack: float = 1.0) -> bool:
        """Whether a step is within the tolerances, if they were `slack` times as wide in x.

        One of the automatic tolerances is enough if it is met with much to spare. A variable that
        the data hardly fix never settles, and nor does f if its minimum is zero.
        """
        x_limit, f_limit = self.x or self.relative * scale, self.f or GAIN * self.relative * f
        x_met = bool((np.abs(move) <= slack * x_limit).all())
        f_met = gain <= slack**2 * f_limit
        if not self.relative:
            return bool(self.x or self.f) and (x_met or not self.x) and (f_met or not self.f)
        x_tiny = not self.f and (np.abs(move) <= slack * self.relative**2 * scale).all()
        f_tiny = not self.x and gain <= (slack * self.relative) ** 2 * f
        return bool((x_met and (f_met or x_tiny)) or (f_met and f_tiny))

    def least_gain(self, f: float) -> float:
        """The smallest gain that counts as one."""
        return self.f or GAIN * (self.relative or RELATIVE) * f
