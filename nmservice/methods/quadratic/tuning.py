"""The constants that steer the quadratic method. Lengths are in radii of the trust region.

Changing one changes the method's points, so its version must be raised.
"""

from typing import NamedTuple


class ModelTuning(NamedTuple):
    most_points: int = 400
    """In one fit. This bounds the cost of a round and the size of the state."""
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
    noise_range: tuple[float, float] = (1e-12, 1.0)
    """From interpolation to noise as large as the changes across the region."""


class StepTuning(NamedTuple):
    first: float = 0.5
    """Of a simplex's automatic step. A wider start spoils the first models."""
    most: int = 6
    """Steps in a round. More would lie too close together to tell apart."""
    shortest: float = 0.6
    """Short enough to gain where the model is poor."""
    longest: float = 5.0
    """Long enough to let the region double in a round where the model is good."""
    single: float = 1.5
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
    noisy: float = 0.05
    """With this much noise in the model, a smaller region would show only the noise."""
    holds: int = 6
    """For how many stalled rounds a noisy region keeps its size."""
    patience: int = 20
    """Stalled rounds before the best point is checked."""


MODEL, STEPS, REGION = ModelTuning(), StepTuning(), RegionTuning()
