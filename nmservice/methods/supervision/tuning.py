"""The constants that steer the check and its restarts. To change one, raise `CHECK`'s version."""

from typing import NamedTuple


class Probing(NamedTuple):
    """Where the probes go. A size is a variable's own; see `Scale.of_x`."""

    radius: float = 1e-4
    """Of the first probes, in sizes. Rounding and cubic terms are both small there."""
    least_radius: float = 1e-9
    """A method that went far below the usual radius found features that small, down to this."""
    fewest_units: float = 128
    """No probe moves a variable by fewer units in its last place than this."""
    widest: float = 10
    """In sizes. Noise can call for probes that are further apart than the point is large."""
    room: float = 2.1
    """The centre keeps so many radii from each constraint, so that all probes are feasible."""
    most_shift: float = 50
    """In radii. Where the room lies further off, as in a thin band, the axes are squeezed."""
    signal: float = 100
    """Axes are spaced so that f changes or bends by this many deviations of the noise."""
    least_signal: float = 40
    most_signal: float = 1000
    """Between these, new probes would not be worth their cost."""
    growth: float = 16
    """The most that an axis grows at once, so that it does not jump over what it looks for."""
    second_look: float = 2.5
    """An axis that seems kinked, by little more than the noise, is probed this much further out."""
    passes: int = 10
    """Enough to grow from the least radius to the widest."""
    near: float = 100
    """A constraint within so many radii must be smooth too."""
    level: float = 0.01
    """In sizes. A variable that changes nothing over this distance may have no effect at all."""
    staircase: float = 1e-3
    """Steps above this share of f are the function's own, not an output with few digits."""
    most_modelled: int = 100
    """A model takes about n*n/2 probes, so beyond this many variables only restarts check."""


class Smoothness(NamedTuple):
    """What five values along an axis may show, as shares of their second difference."""

    exact: float = 0.02
    """A fourth difference below this needs no measurement of the noise."""
    of_slope: float = 1e-3
    """Along a straight slope, this share of the first difference is allowed too."""
    clear: float = 300
    """And what the probes show must be this many times that difference."""
    concave: float = 0.3
    """Wide probes may show this much. A kink at the centre shows 2."""
    skew: float = 0.6
    """Of the outer probes' rise, this much may be cubic. A slope that fades shows nearly 1."""


class NoiseThresholds(NamedTuple):
    """Sizes are in standard deviations of the noise."""

    offset: float = 10
    """In radii. It is measured so far from the point, since kinks there would pass for noise."""
    chance: float = 4
    """Two values may differ so much by chance."""
    of_rounding: float = 2
    """Or so much, if it is rounding. One in the last printed digit is 3.5, and so a gain."""
    luck: float = 12
    """The lowest of hundreds may lie so far below a fresh one, if the noise is underestimated."""
    resolved: float = 12
    """A curvature or a force must be this large to be believed. Its own deviation is about 3."""
    stale: float = 2
    """It is measured again if f has fallen by this factor, and checked again if it has too."""
    slight: float = 1e-8
    """A method's errors below this share of the scale of f do not call for a measurement."""
    retry: float = 30
    """A line of the wrong length is tried again, this many times longer or shorter."""
    alike: float = 0.03
    """Such twins show chance if their values differ by more than this many deviations."""
    significant: float = 1e-5
    """Below this share of f, noise is taken for the rounding of what f was computed from."""


class Trust(NamedTuple):
    """When the model is believed. Lengths are in radii."""

    reach: float = 3
    """The longest step, in sizes, unless the probes themselves are further out."""
    near: float = 10
    """So far, a model that has passed its tests is trusted."""
    within: float = 1.5
    """In noise it is trusted only among its probes."""
    at_rest: float = 0.01
    """A shorter step to the model's minimum is no step."""
    directions: int = 2
    """How many of the least curvatures are tested. The model's errors matter most along those."""
    weak: float = 0.1
    """With four probes each, a second is tested only if it is below this share of the largest."""
    curvature_error: float = 0.3
    """The share by which such a curvature may be wrong."""
    gain_error: float = 0.1
    """The share by which the predicted gain may be wrong."""
    slight: float = 0.01
    """A gain below this share of the tolerance is not worth another check."""
    turns: int = 3
    """How often the axes may be turned to the model's own, with no gain in between."""


class NoEffect(NamedTuple):
    """How far a variable that seems to do nothing is moved. Distances are in sizes."""

    distances: tuple[float, ...] = 0.1, 1, 10, 100
    far: tuple[float, ...] = 1e3, 1e6, 1e9, 1e12
    """With six printed digits, one of these shows an effect before it swamps the rest."""
    toward_zero: tuple[float, ...] = 1e-3, 1e-6, 1e-9, 1e-12, 1e-15, 1e-18, 1e-21, 1e-24, 1e-27
    """If it matters only elsewhere, these multiples of its value are tried too."""
    aside: float = 0.01
    """The other variables move this far, to see whether it matters then."""
    test_ages: tuple[int, ...] = 4, 16, 64, 256, 1024
    """While it is held at its start, it is moved again after these numbers of iterations."""
    to_failures: tuple[float, ...] = 1e-3, 3e-3, 1e-2
    """Failing runs hold a variable if moves of all these lengths fail."""


class DifferenceSteps(NamedTuple):
    """The differences that give the Jacobian. Lengths are in sizes."""

    line: float = 3e-3
    """The noise is measured on a line of this length."""
    near: float = 0.03
    """The differences go along a cheap constraint that is this near."""
    shortest: float = 1e-7
    longest: float = 0.3
    bend: float = 2.0
    """The first guess of a second derivative is this multiple of the first derivative."""
    accurate: float = 1e-3
    """A slope whose error is above this share of it is measured again, if that would help."""
    most_change: float = 30.0
    passes: int = 3
    """A step changes by at most that factor, and is shortened at most this often."""


class ReusedDifferences(NamedTuple):
    """When the runs that a job reuses stand in for the probes of a difference."""

    per_variable: int = 4
    spare: int = 32
    """So many of the nearest are looked at, which takes in a check and the search's last rounds."""
    step_factor: float = 3.0
    """A probe's step may be this many times longer or shorter than the one that is wanted."""
    aside: float = 0.01
    """It may lie this share of its step off the line, which adds little to the apparent bend."""


class GaussNewton(NamedTuple):
    """When the Gauss-Newton step is believed."""

    polish: float = 10.0
    """A step within this many tolerances is the last, if it gains what it promised."""
    gain_error: float = 0.2
    """The gain may differ from the promise by this share."""
    spare: float = 5
    """A step that gains nothing may have promised this many times the least gain that counts."""
    least_ratio: float = 0.25
    """A longer step leads on if it gains this share of its promise."""
    backtracking: tuple[float, ...] = 1, 0.5, 0.1, 0.02
    """These fractions of a longer step are tried."""
    curved: float = 0.1
    """The probe leaves out directions whose standard error is above this share of a size."""
    rivals: float = 0.8
    """The curvature that Gauss-Newton lacks matters if it is above this share of its own."""
    unmoved: float = 0.05
    """That share is multiplied by this if the search never moved, as it would not from a saddle."""
    least_curvature: float = 0.05
    """With it, this share of that curvature must be left in every direction."""
    same_errors: float = 0.02
    """Error bars hold at points that are within this share of a size from where they were found."""
    overshot: float = 0.02
    """Noise above this share of the residuals and of their change may be a line that overshot."""


class Valleys(NamedTuple):
    """The directions that the data barely fix, and the looks along them. Lengths are in sizes."""

    resolved: float = 2.0
    """The data fix a direction if the slope along it is this many times the slope's error."""
    involved: float = 2.5
    """A variable is part of another direction if its share of it is this many times its error."""
    weak: float = 0.5
    """A direction is weak if its standard error is above this."""
    variables: tuple[float, ...] = 1, 4, 16
    combinations: tuple[float, ...] = 0.3, 1.5
    """The looks along a weak variable, and along a weak combination, lie at these distances."""
    escapes: tuple[float, ...] = 0.02, 0.1, 0.4
    """The looks along a direction that bends down lie at these distances."""
    deviations: float = 4
    """No look lies further off than this many standard errors."""
    rounds: int = 4
    hopes: int = 8
    """The looks are followed up for that many rounds, each of at most this many points."""
    nearer: float = 0.5
    further: float = 4
    """A valley that falls is also tried at these multiples of its first look and its last."""
    closing: float = 0.25
    """A refit is closing in if it leaves this share of the fall that it was to make."""
    most_rounds: int = 12
    """Such refits, and gains of as many standard errors as the furthest look, get this long."""
    promised: float = 4
    """A predicted gain of this much in chi-square, the 95% level, forbids a claim of a minimum."""
    response: float = 15
    """A model is faint if no variable changes it by this many standard deviations of the data."""
    reached: float = 0.05
    """A variable reaches a residual that has this share of its column in the Jacobian."""
    strayed: float = 1e3
    """A variable that the data do not fix has run off if it is this many times its first size."""


class DesignCheck(NamedTuple):
    """The check of a design by its outputs' slopes. Lengths are in sizes."""

    near: float = 0.02
    """A search is checked as soon as its model's minimum is this near."""
    reach: float = 0.1
    """No step is longer, and the limits beyond this are taken to be inactive."""
    linear: float = 0.02
    """The slopes hold within this share of the distance at which the bend rivals them."""
    resolved: float = 4
    """A force or a gain counts if it is this many times its error."""
    least_force: float = 1e-6
    """Below this share of the slope of f, a force is the rounding of the subproblem."""
    stiffness: float = 1e3
    """A step onto a face is kept from going along it by this many times the usual curvature."""
    clearance: float = 1.5
    """It aims this many deviations of the noise inside each limit."""
    landings: int = 6
    checks: int = 3
    """At most so many steps are taken onto a face, and so many checks are made in a row."""
    signal: float = 600
    least_radius: float = 1e-3
    """The first probes along a face should bend by so many deviations, and are at least so far."""
    clear_gain: float = 3
    """A check that has not confirmed the point leads on if it gained this many resolutions."""


class Cutting(NamedTuple):
    """The cutting-plane search at a kink. Lengths are in sizes."""

    most_variables: int = 30
    """Beyond this, its subproblems take too long."""
    precision: float = 1e-8
    """It ends when no point can be lower by this share of the scale of f."""
    of_slope: float = 2e-9
    of_noise: float = 3e6
    """Its differences need the precision to be these multiples of the slope and of the noise."""
    coarsest: float = 1e-5
    """If they need more than this share of the scale, Nelder-Mead's restarts are used."""
    jitter: float = 0.2
    """A trial is moved off the kinks at random, at a cost of this share of the gain aimed at."""
    difference: float = 0.02
    """The step of a difference, as a share of that move, so that it seldom crosses a kink."""
    mismatch: float = 3e-3
    """A slope that misses one more value by this share has crossed one."""
    local: float = 3e-3
    """Only planes from so near may end the search, since f need not be convex."""
    concavity: float = 3
    """Planes are lowered by this many times the most that f was seen to bend down."""
    planes: int = 6
    iterations: int = 12
    """For each variable and two more: how many planes are kept, and when it gives up."""
    agreement: float = 10
    """Two searches agree if their values are within so many times the precision."""
    attempts: int = 2
    """Nelder-Mead takes over after so many that did not come back, or one that gave up in vain."""


class IntegerMoves(NamedTuple):
    """How far integer variables are moved."""

    further: tuple[int, ...] = 2, 3
    """Longer moves, for a valley or a constraint that runs between the lattice's axes."""
    most_further: int = 6
    """With more integer variables than this, those would cost too much."""
    most_paired: int = 30
    """With more than this, only the pairs that promise a gain are run."""
    swaps: int = 4
    """At most so many of those are run for each variable."""
    following_checks: int = 3
    """The continuous variables get this many checks after an integer has moved."""
    most_following: int = 10
    """How many steps the other integers may take after one has moved."""


class Restarts(NamedTuple):
    """When the check runs, and the restarts that it makes where no model holds."""

    patience: int = 30
    """A search of n variables is also checked after every n * (n + this) iterations."""
    clear_gain: float = 1e-3
    """A fit goes back to its own search if the Hessian's step gains this share of f."""
    most_checks: int = 12
    """In a row. If the model still leads on after that, a search is the cheaper way."""
    sizes: tuple[float, ...] = 1.0, 0.01, 0.1
    """Of the restarts in turn, as shares of a first step, since a stall has a scale."""
    displacement: float = 0.1
    """How far from the best point the last restart begins, as a share of a first step."""
    rough_displacement: float = 1.0
    rough_returns: int = 3
    """In rounding a simplex stalls on any ridge, so it must return so often from this far off."""
    same: float = 1e-5
    """In sizes. A restart that ends this near has found the very point again."""
    most_displaced: int = 5
    """How many such restarts may fail to come back."""
    model_attempts: int = 2
    """Nelder-Mead takes over after so many searches of the job's own models did not come back."""
    most_unproving: int = 2
    """So many may gain nothing in noise or on equalities, and one fewer if noise is declared."""
    stall: float = 4
    """Noise is suspected when a simplex has shrunk so much, but its values not by half."""
    far: float = 1e6
    """At this many times the start's size, that restart must come back to the very point."""


PROBING, SMOOTHNESS, NOISE, TRUST = Probing(), Smoothness(), NoiseThresholds(), Trust()
NO_EFFECT, DIFFERENCES, STEP, VALLEYS = NoEffect(), DifferenceSteps(), GaussNewton(), Valleys()
DESIGN, CUTTING, LATTICE, RESTARTS = DesignCheck(), Cutting(), IntegerMoves(), Restarts()
REUSED = ReusedDifferences()
