"""The parts of the check, each on numbers whose answer is known."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from nmservice.methods.base import Value, quietly
from nmservice.methods.cache import Pace
from nmservice.methods.options import StopOptions
from nmservice.methods.supervision.check.frame import Frame
from nmservice.methods.supervision.check.hessian import newton, stencil
from nmservice.methods.supervision.check.hessian.minimum import examine
from nmservice.methods.supervision.check.jacobian.verifier import check_fit
from nmservice.methods.supervision.check.probes import Probes
from nmservice.methods.supervision.check.state import CheckSettings, CheckState, Verdict
from nmservice.methods.supervision.tolerance import Scale, Tolerance
from tests.methods.drive import FIT, job, value_of

HESSIAN = np.array([[2, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 3]])
SLOPE = np.array([0.2, -0.1, 0.4])


def drive(step, f, value=lambda f: Value(0.0, float(f))):
    values = None
    try:
        while True:
            values = [value(f(x)) for x in step.send(values)]
    except StopIteration as end:
        return end.value


def space(x):
    return job(x).problem().spaces()[0]


def lines(f):
    offsets = stencil.along(np.eye(1))
    return stencil.Lines(np.array([f(0.0)]), np.array([[f(each)] for each in offsets[:, 0]]))


@pytest.mark.parametrize("both", [False, True])
def test_the_stencil_recovers_a_quadratic(both):
    x, radii = np.zeros(3), np.array([0.5, 1, 2])
    probes = Probes(space(x), x, Value(0.0, 0.0), np.ones(3), Pace())
    frame = Frame.at(space(x), x, np.ones(3), np.diag(radii))

    def f(y):
        return SLOPE @ y + y @ HESSIAN @ y / 2

    model = drive(stencil.fit(probes, frame, drive(stencil.cross(probes, frame), f), both), f)
    assert_allclose(model.slopes[0], SLOPE * radii)
    assert_allclose(model.curvatures[0], HESSIAN * np.outer(radii, radii), atol=1e-12)


@pytest.mark.parametrize(
    ("f", "smooth"),
    [
        (lambda t: t * t + t, True),
        (lambda t: t * t + t**4, True),
        (lambda t: abs(t), False),
        (lambda t: max(t, -0.1 * t), False),
        (lambda t: min(t * t, 1.0), False),
    ],
)
def test_five_values_tell_a_kink_from_a_bend(f, smooth):
    assert lines(f).smooth(np.array([1e-12])).tolist() == [smooth]


def test_what_noise_can_explain_is_no_kink():
    assert lines(abs).smooth(np.array([1.0])).all()


def test_newtons_step_reaches_the_minimum():
    model = stencil.QuadraticModels(np.zeros(1), SLOPE[None], HESSIAN[None])
    found = newton.lowest(model, np.zeros(3), np.full(3, 10))
    assert found.settled
    assert_allclose(found.offset, -np.linalg.solve(HESSIAN, SLOPE))


@pytest.mark.parametrize("equalities", [0, 1])
def test_it_follows_a_curved_constraint_and_gives_its_multiplier(equalities):
    """The least of x + y in the disc of radius 2 about (1, 0)."""
    curvatures = np.array([np.zeros((2, 2)), -2 * np.eye(2)])
    model = stencil.QuadraticModels(
        np.array([0.0, 3]), np.array([[1.0, 1], [2, 0]]), curvatures, equalities
    )
    found = newton.lowest(model, np.zeros(2), np.full(2, 10))
    assert_allclose(found.offset, [1 - 2**0.5, -(2**0.5)], atol=1e-5)
    assert_allclose(found.weights, [1, -(2**0.5) / 4], atol=1e-4)


def test_it_does_not_settle_on_a_saddle():
    model = stencil.QuadraticModels(np.zeros(1), np.array([[0.0, 0.01]]), np.diag([1.0, -1])[None])
    assert not newton.lowest(model, np.zeros(2), np.full(2, 10)).settled


@pytest.mark.parametrize(
    ("f", "verdict"),
    [
        (lambda d: d @ d, Verdict.MINIMUM),
        (lambda d: (d[0] - 0.1) ** 2 + d[1] ** 2, Verdict.CLOSER),
        (lambda d: (d[0] + d[1]) ** 2 + 1e-6 * (d[0] - d[1] - 1) ** 2, Verdict.CLOSER),
        (lambda d: d @ d - 3 * d[0] * d[1], Verdict.FAR),
        (lambda d: np.abs(d).sum(), Verdict.KINK),
        (lambda d: 0, Verdict.FLAT),
    ],
    ids=["minimum", "slope", "valley between the axes", "saddle", "kink", "level"],
)
def test_the_checks_verdict(f, verdict):
    x = np.array([1.0, 2.0])
    shown = space(x), x[None], [Value(0.0, float(f(0 * x)))], "check"
    tolerance = Tolerance(StopOptions(relative_tolerance=1e-4))
    settings = CheckSettings(Scale(*shown, np.ones(2), highest=10), tolerance, 1e-4, 1)
    probes = Probes(space(x), x, shown[2][0], np.abs(x), Pace())
    check = drive(quietly(examine(probes, CheckState(*shown), settings)), lambda y: f(y - x))
    assert check.verdict == verdict


@pytest.mark.parametrize(("offered", "verdict"), [(0.25, Verdict.LOWER), (0, Verdict.MINIMUM)])
def test_weak_variables_that_each_offer_too_little_are_moved_together(offered, verdict):
    """Each of 30 can gain only 0.06 in chi-square, but together they gain 1.9."""
    x, basis = np.ones(31), np.linalg.qr(np.random.default_rng(0).normal(size=(230, 32)))[0]
    value = partial(value_of, job(x, **FIT).problem())

    def residuals(y):
        return basis @ [14, 100 * (y[0] - 1), *(0.25 * (y[1:] - 1) - offered)]

    shown = space(x), x[None], [value(residuals(x))], "check"
    tolerance = Tolerance(StopOptions(relative_tolerance=1e-4))
    settings = CheckSettings(Scale(*shown, x, highest=1e3), tolerance, 1e-4, 1)
    probes = Probes(space(x), x, shown[2][0], x, Pace())
    check = drive(quietly(check_fit(probes, CheckState(*shown), settings, None)), residuals, value)
    assert check.verdict == verdict
