"""The constants that steer the check and its restarts. To change one, raise `CHECK`'s version."""

from typing import NamedTuple


class Probing(NamedTuple):
    """Where the probes go. A size is a variable's own; see `Scale.of_x`."""

    radius: float = 1e-4
    """Of the first probes, in sizes. Rounding and cubic terms are both small there."""
    least_radius: float = 1e-9
    """A method that went far below the usual radius found features that small, down to this."""
    widest: float = 0.1
    """In sizes. Further out, probes no longer tell of the point."""
    widest_level: float = 100
    """In sizes, along a variable that has shown no change at all."""
    doublings: int = 40
    """Enough to get from the least radius to the widest."""
    room: float = 2.1
    """The centre keeps so many radii from each constraint, so that all probes are feasible."""
    clear: float = 1e4
    """Probes move outwards until what they show is this many times the noise."""
    fair: float = 300
    """This many will do, where wider probes show more than a quadratic."""
    kink: float = 30
    """Noise is the same at any radius. Roughness that has grown this much is a kink."""
    rough_curvature: float = 0.02
    rough_slope: float = 1e-3
    """A smooth function's fourth difference is within these shares of its second and first."""
    near: float = 100
    """A constraint within so many radii must be smooth too."""
    staircase: float = 1e-3
    """Steps above this share of f are the function's own, not an output with few digits."""
    most_modelled: int = 100
    """A model takes about n*n/2 probes, so beyond this many variables only restarts check."""


class Trust(NamedTuple):
    """When the model is believed. Lengths are in radii."""

    reach: float = 3e4
    """The longest step: a few times the point's size."""
    near: float = 10
    """So far, a model that has passed its tests is trusted."""
    at_rest: float = 0.01
    """A shorter step to the model's minimum is no step."""
    directions: int = 2
    """How many of the least curvatures are tested. The model's errors matter most along those."""
    curvature_error: float = 0.3
    """The share by which such a curvature may be wrong."""
    gain_error: float = 0.1
    """The share by which the predicted gain may be wrong."""
    slight: float = 0.01
    """A gain below this share of the tolerance is not worth another check."""


class Lattice(NamedTuple):
    """How far integer variables are moved."""

    further: tuple[int, ...] = 2, 3
    """Longer moves, for a valley or a constraint that runs between the lattice's axes."""
    most_further: int = 6
    """With more integer variables than this, those would cost too much."""
    most_paired: int = 30
    """With more than this, they are only moved one at a time."""
    most_following: int = 10
    """How many steps the other integers may take after one has moved."""


class Restarts(NamedTuple):
    """When the check runs, and the restarts that it makes where no model holds."""

    patience: int = 30
    """A search of n variables is also checked after every n * (n + this) iterations."""
    most_checks: int = 10
    """In a row. If the model still leads on after that, a search is the cheaper way."""
    sizes: tuple[float, ...] = 1.0, 0.01, 0.1
    """Of the restarts in turn, as shares of a first step, since a stall has a scale."""
    displacement: float = 0.1
    """How far from the best point the last restart begins, as a share of a first step."""
    most_displaced: int = 5
    """How many such restarts may fail to come back."""
    far: float = 1e6
    """At this many times the start's size, that restart must come back to the very point."""


PROBING, TRUST, LATTICE, RESTARTS = Probing(), Trust(), Lattice(), Restarts()
