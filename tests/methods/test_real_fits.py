"""Fits and functions as users have them: badly scaled, sloppy, on plateaus and at saddles."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.integrate import solve_ivp

from benchmarks.minima import draw, printed
from benchmarks.regressions import regressions
from nmservice.summary.findings import Remarks, findings
from tests.methods.drive import FIT, Run, job, rosenbrock

ALL = pytest.mark.parametrize("method", ["least-squares", "quadratic", "nelder-mead"])
MOVES = [(0, 1), (1e9, 1), (0, 1e9), (0, 1e-9), (-3e3, 1e-3)]
MOVED = pytest.mark.parametrize(("shift", "unit"), MOVES)


def normal(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


class Moved(Run):
    """A run whose variables are `shift + unit * x`."""

    shift, unit = 0, 1
    x = property(lambda self: (self.search.best.key.x - self.shift) / self.unit)


def solve(residuals, start, method="least-squares", shift=0, unit=1, bounds=None, **spec):
    def function(y):
        r = np.asarray(residuals((y - shift) / unit), float)
        return r if method == "least-squares" else float(r @ r)

    spec |= FIT if method == "least-squares" else {}
    if bounds:
        spec["bounds"] = (shift + unit * np.array(bounds, float)).tolist()
    run = Moved(
        job(shift + unit * np.array(start, float), method=method, **spec).search(), function
    )
    run.shift, run.unit = shift, unit
    return run.finish()


def found(run):
    names = [f"x{at + 1}" for at in range(len(run.x))]
    return {each["kind"]: each for each in findings(run.search, names, Remarks())}


def statistics(run):
    return run.statistics()


@ALL
@pytest.mark.parametrize(
    ("centre", "width"), [(656.28, 0.05), (5.123e9, 2e4), (-1.7e9, 600), (1e9, 1)]
)
@pytest.mark.parametrize("base", [0.4, 40])
def test_a_narrow_peak_far_from_zero(centre, width, base, method):
    x = centre + width * np.linspace(-8, 8, 81)
    y = 3 * np.exp(-0.5 * ((x - centre) / width) ** 2) + 0.5 + 0.03 * normal(81)

    def residuals(p):
        return p[0] * np.exp(-0.5 * ((x - p[1]) / p[2]) ** 2) + p[3] - y

    run = solve(residuals, [2.5, centre + 0.4 * width, 1.3 * width, base], method)
    right = run.f == pytest.approx(0.0607, abs=1e-4)
    assert run.stop.converged == right
    if base < 1 or method == "least-squares":
        assert (right, found(run)) == (True, {})


T = np.linspace(0.2, 8, 25)
DECAY = 3 * np.exp(-0.7 * T) + 0.5 + 0.03 * normal(len(T))


def decay(x):
    return x[0] * np.exp(-x[1] * T) + x[2] - DECAY


BEST = optimize.least_squares(decay, [1, 1, 1], xtol=1e-14, ftol=1e-14).x


@ALL
@pytest.mark.parametrize("shift", [[1e9, 0, 0], [0, 1e9, 0], [0, -1e6, 1e9], [1e9] * 3])
def test_variables_with_a_large_offset(shift, method):
    run = solve(decay, [1, 1, 1], method, np.array(shift))
    assert run.stop.converged
    assert_allclose(run.x, BEST, rtol=1e-3)


@ALL
@pytest.mark.parametrize("at", [0, 2])
def test_a_start_of_one_where_1e_minus_24_is_right(at, method):
    unit = np.where(np.arange(3) == at, 1e-24, 1)
    run = solve(decay, 1 / unit, method, unit=unit)
    assert run.stop.converged or method == "nelder-mead"
    assert not run.stop.converged or run.x == pytest.approx(BEST, rel=1e-3)


@pytest.mark.parametrize("bounds", [None, [[-5, 5]] * 3])
def test_logarithms_near_zero(bounds):
    run = solve(lambda x: decay(10**x), [1e-3, 1e-2, -1e-3], bounds=bounds)
    assert (run.stop.converged, run.evaluations < 150) == (True, True)
    assert_allclose(10**run.x, BEST, rtol=1e-4)


@MOVED
@pytest.mark.parametrize("rate", [-9, 4])
def test_a_plateau_on_a_log_scale_is_left(rate, shift, unit):
    def residuals(x):
        return decay([x[0], 10 ** x[1], 0.5])

    run = solve(residuals, [1, rate], shift=shift, unit=unit, bounds=[[0.1, 9], [-10, 5]])
    assert (run.stop.converged, run.f < 0.03) == (True, True)


def four_decays(x):
    return np.exp(-np.outer(T, 10 ** x[4:])) @ 10 ** x[:4]


SLOPPY = np.array([0, 0.2, -0.1, 0.1, -0.7, -0.4, 0, 0.3])


@MOVED
def test_a_sloppy_fit_ends_soon_with_errors_and_says_so(shift, unit):
    data = four_decays(SLOPPY) + 0.01 * normal(len(T))
    start, bounds = SLOPPY + 0.2 * normal(8, 1), [[-3, 3]] * 8
    peer = optimize.least_squares(lambda x: four_decays(x) - data, start, bounds=(-3, 3))
    run = solve(lambda x: four_decays(x) - data, start, shift=shift, unit=unit, bounds=bounds)
    assert run.stop.converged and "valley is flat" in run.stop.message
    assert run.f < 2 * peer.cost + 0.5 * 0.01**2
    assert run.evaluations < 600
    assert not statistics(run).provisional


@pytest.mark.parametrize(
    ("steep", "turns", "slope", "end"),
    [(1e4, 3, 0.7, 3), (1e4, 6, 1.2, 4), (1e5, 1, 0.7, 4), (1e5, 3, 1.2, 4)],
)
def test_a_narrow_winding_valley_is_followed_to_within_its_errors(steep, turns, slope, end):
    errors = normal(40, 1) - normal(40, 1).mean()
    basis = np.linalg.qr(np.c_[errors, normal((40, 3), 2)])[0][:, 1:]

    def residuals(x):
        walls = steep * (x[1] - np.sin(turns * x[0])), steep * (x[2] - x[0] * x[1])
        return errors + basis @ [walls[0], slope * (x[0] - end), walls[1]]

    run = solve(residuals, [1, np.sin(turns), np.sin(turns)])
    assert run.stop.converged and run.f < errors @ errors + 1


@MOVED
def test_a_flat_valley_that_leads_down_is_followed(shift, unit):
    t = np.array([0.03, 0.04, 0.06, 0.2, 0.55, 0.9, 1.25, 1.6, 1.95, 2.3, 2.65, 3])
    y = np.array([0.31, 0.01, 0.2, 0.48, 0.27, 0.37, 0.11, 0.12, 0.34, 0.01, 0.04, 0.07])
    bounds = [[0, math.inf], [-math.inf, math.inf], [0.001, math.inf]]
    for seed in range(3):
        run = solve(
            lambda x: x[0] * np.exp(-x[1] / t - t / x[2]) - y,
            [10, 0.01, 0.01],
            shift=shift,
            unit=unit,
            bounds=bounds,
            seed=seed,
        )
        assert not run.stop.converged or run.f == pytest.approx(0.1562, abs=1e-4)


@MOVED
@pytest.mark.parametrize("n", [4, 7, 12])
def test_a_saddle_with_large_residuals(n, shift, unit):
    run = solve(lambda x: [*x, 1 - 3 * x[0] * x[1]], np.zeros(n), shift=shift, unit=unit)
    assert (run.stop.converged, run.f) == (True, pytest.approx(5 / 9, abs=1e-4))


def test_a_minimum_with_no_slope():
    run = solve(lambda x: x**2 + 2, [3])
    assert (run.stop.converged, run.f) == (True, pytest.approx(4))


@MOVED
def test_a_solvers_ripple_is_not_called_chance(shift, unit):
    t = np.arange(1, 13.0)
    y = 3 * np.exp(-0.2 * t) + 0.05 * normal(12)

    def residuals(x):
        return (x[0] * np.exp(-x[1] * t) + 2e-3 * np.sin(1e9 * (x[0] + 3 * x[1]) * t) - y) / 0.05

    run = solve(residuals, [1, 0.1], shift=shift, unit=unit)
    assert run.stop.converged
    _, covariance = optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), t, y, [3, 0.2])
    assert_allclose(statistics(run).standard_errors / unit, covariance.diagonal() ** 0.5, rtol=0.1)
    assert list(found(run)) == ["noise"]
    assert shift or "solver" in found(run)["noise"]["message"]


def prey(x, t, rtol):
    def rates(_, u):
        return [x[0] * u[0] - 0.4 * u[0] * u[1], 0.1 * u[0] * u[1] - x[1] * u[1]]

    return solve_ivp(rates, (0, 15), [10, 5], t_eval=t, rtol=rtol).y[0]


def oscillator(x, t, rtol):
    def rates(_, u):
        return [u[1], x[0] * (1 - u[0] ** 2) * u[1] - x[1] * u[0]]

    return solve_ivp(rates, (0, 20), [2, 0], t_eval=t, rtol=rtol, atol=rtol * 1e-3).y[0]


@pytest.mark.parametrize(
    ("model", "t", "truth", "start", "sigma", "seed"),
    [
        (prey, np.linspace(0, 15, 20), [1.1, 0.4], [1, 0.45], 0.3, 1),
        (oscillator, np.linspace(0, 20, 25), [1.5, 1], [1.3, 0.95], 0.05, 0),
    ],
    ids=["prey", "oscillator"],
)
def test_an_ode_at_default_tolerances(model, t, truth, start, sigma, seed):
    y = model(truth, t, 1e-9) + sigma * normal(len(t), seed)
    best, covariance = optimize.curve_fit(lambda t, *x: model(x, t, 1e-8), t, y, truth, epsfcn=1e-8)
    run, errors = solve(lambda x: model(x, t, 1e-3) - y, start), np.sqrt(covariance.diagonal())
    assert run.stop.converged and run.evaluations < 400
    assert (np.abs(run.x - best) < 2 * errors).all()
    # The oscillator's solver errs by a third of the misfit, and shifts its phase.
    assert_allclose(statistics(run).standard_errors, errors, rtol=0.3 if model is prey else 0.5)
    # The prey's solver changes its steps within the intervals, and f is lower at one end of each.
    assert list(found(run)) == ["noise", *["nonlinear"] * (model is prey)]
    assert "solver" in found(run)["noise"]["message"]


@ALL
def test_chance_is_called_chance(method):
    run = solve(
        lambda x: decay(x) + 0.003 * normal(len(T), abs(int(1e9 * draw(x)))), [1, 1, 1], method
    )
    assert "noise: random" in found(run)["noise"]["message"]


@ALL
@MOVED
@pytest.mark.parametrize("digits", [False, True])
def test_an_unused_variable_beside_a_bound(digits, shift, unit, method):
    def residuals(x):
        return [printed(each) if digits else each for each in (x[0] - 5, x[1] - 2, 3**0.5)]

    bounds = [[-math.inf, math.inf]] * 2 + [[0, math.inf]]
    run = solve(residuals, [1, 1, 1], method, shift, unit, bounds)
    assert run.stop.converged
    assert_allclose(run.x, [5, 2, 1], rtol=1e-3)
    assert {kind: each["variables"] for kind, each in found(run).items()} == {"no_effect": ["x3"]}


@ALL
@pytest.mark.parametrize("budget", [40, 80])
def test_unused_variables_stay_at_their_start_when_the_budget_ends(budget, method):
    t = np.linspace(0, 5, 12)

    def model(x):
        return x[0] * np.exp(-x[1] * t) + x[2] * np.exp(-x[3] * t)

    y = model([2, 0.5, 1.5, 1.8]) + 0.01 * normal(12)
    start, stop = [1, 1.2, 1, 0.8, 1, 1, 1, 1], {"max_evaluations": budget}
    run = solve(lambda x: model(x) - y, start, method, bounds=[[0.3, 3]] * 8, stop=stop)
    assert (run.stop.reason, run.x[4:].tolist()) == ("max_evaluations", [1] * 4)
    assert found(run)["no_effect"]["variables"] == ["x5", "x6", "x7", "x8"]


@ALL
def test_a_variable_that_matters_only_later_is_let_go(method):
    run = solve(lambda x: [x[0] - 9, max(x[0] - 3, 0) * (x[1] - 2), 1], [1, 1], method)
    assert (run.stop.converged, found(run)) == (True, {})
    assert_allclose(run.x, [9, 2], rtol=1e-3)


@ALL
@pytest.mark.parametrize(("shift", "unit"), [(0, 1), (1e6, 1), (0, 1e-9)])
def test_failing_runs_that_hold_the_answer_are_named(shift, unit, method):
    def residuals(x):
        return [10 * (x[1] - x[0] ** 2), 1 - x[0] if x[1] >= 0.2 else math.nan]

    run = solve(residuals, [-1.2, 1], method, shift, unit)
    if run.f > 1e-6:
        assert found(run)["at_failures"]["variables"] == ["x2"]


def test_runs_that_fail_at_random_hold_nothing():
    run = solve(lambda x: decay(x) * (math.nan if draw(x) > 1 else 1), [1, 1, 1])
    assert (run.stop.converged, found(run)) == (True, {})


@pytest.mark.parametrize("seed", range(6))
def test_a_start_that_converged_wins_among_equals(seed):
    spec = job([-1.2, 1], bounds=[[-2, 2]] * 2, starts=4, seed=seed, stop={"max_evaluations": 600})
    run = Run(spec.search(), lambda x: printed(rosenbrock(x) + 1)).finish()
    assert run.stop.converged == any(each.stop.converged for each in run.search.drivers)
    assert run.f <= 1.00001


@pytest.mark.parametrize("method", ["quadratic", "nelder-mead"])
@pytest.mark.parametrize("seed", range(3))
def test_an_ill_conditioned_misfit_of_six_digits(seed, method):
    t = np.linspace(0.5, 60, 40)

    def volts(x):
        return (
            x[5]
            - x[0]
            - x[1] * (1 - np.exp(-t / (x[1] * x[2])))
            - x[3] * (1 - np.exp(-t / (x[3] * x[4])))
        )

    def model(x):
        return np.append(volts(x), x[5])

    truth = np.array([0.05, 0.02, 200, 0.03, 1000, 3.7])
    data = model(truth) + 2e-4 * normal(41, seed)
    peer = optimize.least_squares(lambda x: model(x) - data, truth, x_scale=truth, xtol=1e-14)
    start = truth * [1.3, 0.8, 1.2, 1.2, 0.8, 1]
    run = solve(lambda x: [*map(printed, model(x))] - data, start, method)
    assert run.stop.converged
    assert np.sum((model(run.x) - data) ** 2) < 2 * peer.cost + 2e-4**2


def test_a_fit_that_runs_out_of_budget_has_provisional_errors():
    whole, cut = (solve(decay, [1, 1, 1], stop={"max_evaluations": most}) for most in (900, 40))
    assert (statistics(whole).provisional, statistics(cut).provisional) == (False, True)
    assert_allclose(statistics(cut).standard_errors, statistics(whole).standard_errors, rtol=0.05)


def test_terms_that_have_faded_before_the_third_measurement_are_no_flat_valley():
    """From NIST's first start for MGH17, both exponentials match only the first two points."""
    (one,) = (each for each in regressions() if each.name == "MGH17")
    run = solve(one.residuals, one.start)
    assert run.f < 1e-4 or not run.stop.converged
