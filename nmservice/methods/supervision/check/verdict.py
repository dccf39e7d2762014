"""What a check can find, and how it decides."""

import math
from enum import Enum, auto
from typing import NamedTuple

from nmservice.methods.base import Value
from nmservice.methods.supervision.tolerance import Scale, Tolerance
from nmservice.methods.supervision.tuning import TRUST
from nmservice.numerics.arrays import Vector


class Verdict(Enum):
    MINIMUM = auto()
    CLOSER = auto()
    """The model led to a lower point, which is worth another check."""
    FAR = auto()
    """A lower point lay far off."""
    FLAT = auto()
    BLIND = auto()
    """Both of an integer's neighbours failed, as when a simulator has stopped working."""
    UNSURE = auto()


class Checked(NamedTuple):
    verdict: Verdict
    x: Vector
    """The best point, old or new."""
    value: Value


class NewtonStep(NamedTuple):
    """A step to the model's minimum, and what it brought."""

    start: Vector
    before: Value
    end: Vector
    after: Value
    predicted: float
    """The gain by the model."""
    length: float
    """In radii."""

    @property
    def gain(self) -> float:
        return self.before.f - self.after.f if self.after.usable else -math.inf


def judge(
    step: NewtonStep, sound: bool, noise: float, scale: Scale, tolerance: Tolerance
) -> Verdict | None:
    """What the step shows, or None if it gained too little. A `sound` model passed its tests."""
    start, before, end, after, predicted, length = step
    slight = step.gain <= TRUST.slight * tolerance.f_limit(scale, before.f, tight=False)
    foreseen = abs(step.gain - predicted) <= TRUST.gain_error * predicted + noise
    at_rest = length < TRUST.at_rest or predicted <= noise
    if sound and before.usable and length <= TRUST.near and (at_rest or (foreseen and slight)):
        return Verdict.MINIMUM
    if not (after.usable and (not before.usable or step.gain > max(predicted / 2, noise))):
        return None
    # Along a curved valley, many steps that are each within the tolerance add up.
    if not slight or tolerance.gained(scale, (start, before), (end, after)):
        return Verdict.CLOSER
    # However slight the gain, a long step shows a slope, such as that of 1/x far out.
    return Verdict.MINIMUM if sound and not tolerance.moved(scale, start, end) else Verdict.UNSURE
