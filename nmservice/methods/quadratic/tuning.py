"""The constants that steer the quadratic method. Lengths are in radii of the trust region.

Changing one changes the method's points, so its version must be raised.
"""

from typing import NamedTuple


class ModelTuning(NamedTuple):
    most_points: int = 400
    """In one fit. This bounds the cost of a round and the size of the state."""
    points: float = 1
    least_batch: int = 6
    difference: float = 0.05
    linear_variance: float = 50.0
    """The prior variance of the constant and linear terms, against 1 for the quadratic ones."""
    outlier_variance: float = 1e-6
    """Scales the doubt in a value far from the rest, such as an exponential that has blown up."""
    jitter: float = 1e-13
    """Added to the kernel's diagonal, as a share of it, to keep it positive definite."""
    cubic_factor: float = 4.0
    """How far one fit may move the variance of the cubic terms."""
    cubic_range: tuple[float, float] = (1e-8, 2.0)
    """From a pure quadratic to one whose higher terms matter as much."""
    noise_factor: float = 30.0
    """How far one fit may move the variance of the noise."""
    noise_range: tuple[float, float] = (1e-12, 30.0)
    """From interpolation to noise as large as the changes across the region."""


class StepTuning(NamedTuple):
    normal_share: float = 0.8
    penalty_factor: float = 2
    least_penalty: float = 0.5
    passes: int = 4
    eager: float = 1
    half: float = 0.6
    repeat: float = 0.2
    count: float = 1
    shorter: float = 0
    longer: float = 0.35
    group: float = 1
    terms: float = 0
    others: tuple = ()
    widen: float = 0.5
    layered: float = 1000
    shell: float = 2
    most: int = 12
    """Steps in a round. More would lie too close together to tell apart."""
    shortest: float = 0.6
    """Short enough to gain where the model is poor."""
    longest: float = 5.0
    """Long enough to let the region double in a round where the model is good."""
    single: float = 3
    """The length of a round's only step."""
    distinct: float = 0.06
    """A step that differs from the one before by less than this share of it is left out."""
    backtracking: tuple[float, ...] = (1, 0.4, 0.1)
    """Shares of a length to try, since the model's higher terms can spoil a quadratic's step."""
    corrections: int = 2
    """Newton steps back to the constraints, which curve away from their tangents."""
    clearance: float = 1e-3
    """Steps aim this far inside a constraint, whose model is not exact."""
    spread: float = 0.6
    """The samples' distance from the steps, as a share of the shortest step."""
    least_spread: float = 0.15
    """A step counts as at least this long, or the samples would all but coincide."""
    spare_directions: int = 56
    """How many more directions are drawn than a round can sample, to choose from."""


class RegionTuning(NamedTuple):
    good_ratio: float = 0.3
    """A step is successful if it gains this share of what the model predicted."""
    clear_gain: float = 0.1
    """Of a round's median change. A round that gains less has stalled."""
    short_step: float = 0.1
    """Steps shorter than this show that the model's minimum is at the centre."""
    accurate: float = 0.1
    """The model is accurate if no error exceeds this share of a round's median change."""
    most_zoom: float = 0.01
    """The least factor on the radius, even for a model that is exact."""
    shrink: float = 0.5
    """The factor after a round with no gain."""
    unforeseen: float = 0.9
    """The factor after a gain that the model did not predict."""
    stretch: float = 0.2
    """A round undoes this power of the differences in curvature. More makes the shape unstable."""
    most_stretch: float = 0.4
    """The logarithm of the most that one round stretches an axis."""
    on_bound: float = 1e-6
    """A point this near a bound is put on it."""
    integer_extent: float = 0.3
    """An integer variable is held once the region reaches less far than this along it."""
    funnel: float = 0.15
    least_round: float = 2
    per_variable: float = 0.5
    zoom_power: float = 0.5
    at_once: float = 1.1
    stretch_power: float = 1
    follow: float = 0.5
    least_follow: float = 0.5
    patience: int = 20
    """Stalled rounds before the best point is checked."""


class NoiseTuning(NamedTuple):
    suspected: float = 0.05
    holds: float = 6
    recent: float = 2
    probes: int = 2
    close: float = 0.01
    least: float = 0.05
    stalls: float = 1
    alike: float = 0.4
    more_points: float = 2
    clear: float = 10
    growth: float = 2
    luck: float = 3
    settled: float = 2
    unresolved: float = 0.3


class FirstTuning(NamedTuple):
    step: float = 0.5
    """Of a simplex's automatic step. A wider start spoils the first models."""
    shells: tuple[float, ...] = (1, 3)
    felt: float = 1e-4
    most_earlier: int = 2000
    least_gap: float = 0.03
    gap: float = 0.2
    near: float = 10
    least_width: float = 0.1
    reshapings: int = 5


MODEL, STEPS, REGION = ModelTuning(), StepTuning(), RegionTuning()
NOISE, FIRST = NoiseTuning(), FirstTuning()
