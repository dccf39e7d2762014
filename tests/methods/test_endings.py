"""How searches end: in rounding, in noise, at kinks and saddles, and with idle variables."""

import itertools
import math
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import hilbert
from scipy.optimize import least_squares

from benchmarks import minima
from benchmarks.minima import draw, printed
from nmservice.methods.base import Phase
from tests.methods.drive import FIT, job, rosenbrock, solve, value_of

BOTH = pytest.mark.parametrize("method", ["nelder-mead", "quadratic"])
TIMES = np.linspace(0.1, 30, 40)


def report(run):
    return run.search.leader.method.report(run.state)


def answer(run):
    found = report(run).answer
    return run.x if found is None else found


def fresh(seed):
    """Noise that is new at each point, and differs between seeds."""
    return lambda x: draw(np.append(x, seed))


def decays(x):
    return x[0] * np.exp(-x[1] * TIMES) + x[2] * np.exp(-x[3] * TIMES) + x[4]


def decay(x):
    return x[0] * np.exp(-x[1] * TIMES) + x[2]


@BOTH
@pytest.mark.parametrize(
    ("model", "truth", "start", "most"),
    [(decay, [3, 0.5, 1], [2, 1, 2], 1.5), (decays, [3, 0.5, 2, 0.2, 1], [2, 1, 1, 0.1, 2], 2)],
)
def test_six_printed_digits_cost_little_more_than_exact_values(model, truth, start, most, method):
    data = model(truth) + np.random.default_rng(0).normal(0, 0.01, len(TIMES))
    lowest = 2 * least_squares(lambda x: model(x) - data, truth, xtol=1e-14).cost
    exact = solve(lambda x: np.sum((model(x) - data) ** 2), start, method=method)
    run = solve(lambda x: np.sum(([*map(printed, model(x))] - data) ** 2), start, method=method)
    assert run.stop.converged
    assert "to within rounding of about" in run.stop.message
    assert np.sum((model(run.x) - data) ** 2) == pytest.approx(lowest, abs=2e-6)
    assert run.evaluations < most * exact.evaluations
    assert report(run).noise is None


@pytest.mark.parametrize("returned", [False, True])
def test_a_saddle_on_a_constraint(returned):
    """Hock and Schittkowski's problem 33 has one at f = -4."""

    def f(x):
        margins = [x[2] ** 2 - x[0] ** 2 - x[1] ** 2, x @ x - 4] * returned
        return (x[0] - 1) * (x[0] - 2) * (x[0] - 3) + x[2], margins

    spec = {
        "constraints": ["x3^2 >= x1^2 + x2^2", "x1^2 + x2^2 + x3^2 >= 4"] * (not returned),
        "bounds": [[0, None], [0, None], [0, 5]],
    }
    for seed in range(3 if returned else 10):
        run = solve(f, [0, 0, 3], method="quadratic", seed=seed, **spec)
        assert (run.f, run.stop.converged) == (pytest.approx(2**0.5 - 6, abs=1e-6), True)


@BOTH
def test_convex_with_kinks(method):
    run = solve(lambda x: np.abs(hilbert(6) @ x).max(), np.ones(6), method=method)
    assert run.f < 1e-6 or not run.stop.converged


@BOTH
def test_a_minimax_fit(method):
    t = np.linspace(0.25, 1, 21)

    def f(x):
        return np.abs(x[3] - (x[0] * t**2 + x[1] * t + x[2]) ** 2 - np.sqrt(t)).max()

    run = solve(f, np.ones(4), method=method)
    assert run.f == pytest.approx(0.002636, abs=1e-6) or not run.stop.converged


@BOTH
def test_a_strict_minimum_at_a_kink(method):
    run = solve(lambda x: -x[0] + 20 * max(x @ x - 1, 0), [0.8, 0.6], method=method)
    assert run.stop.converged
    assert_allclose(run.x, [1, 0], atol=1e-3)
    assert "give the pieces as a series" in run.stop.message


def rippled(x):
    logs = np.log(np.abs(x - 1) + 1e-300)
    fast, slow = np.where(x > 1, [[10], [7.9]], [[5.5], [3.1]])
    distances = np.exp(logs + 0.049 * (np.sin(fast * logs) + np.sin(slow * logs)))
    return 80 + [1, 1e3, 1e6] @ distances**2


@BOTH
def test_ripples_at_every_scale_are_confirmed_by_few_restarts(method):
    runs = [solve(rippled, start, method=method) for start in ([3, -2, 2], [-1, 2, 4])]
    assert all(run.stop.converged and run.f - 80 < 1e-9 for run in runs)
    assert np.mean([run.evaluations for run in runs]) < 1300


def test_ripples_are_confirmed_in_whole_rounds_of_the_jobs_own_method():
    """A restart of Nelder-Mead would ask for one point at a time, hundreds of times."""
    search, rounds = job([3, -2, 2], method="quadratic").search(), 0
    while search.stop is None:
        search.advance()
        rounds += 1
        search.known |= {key: value_of(search.problem, rippled(key.x)) for key in search.needed()}
    assert search.stop.converged and rounds < 200


@BOTH
@pytest.mark.parametrize(("sign", "floor"), [(1, 0), (-1, 0), (1, 5)])
def test_a_valley_with_no_end(sign, floor, method):
    run = solve(
        lambda x: floor + np.exp(-sign * x.sum()) + (x[0] - x[1]) ** 2, [0, 0], method=method
    )
    assert not run.stop.converged


@BOTH
def test_a_valley_in_fresh_noise(method):
    for noise in map(fresh, range(4)):
        run = solve(
            lambda x, noise=noise: (1 + rosenbrock(x)) * (1 + 0.01 * noise(x)),
            [-1.2, 1],
            method=method,
        )
        assert rosenbrock(answer(run)) < 0.03 or not run.stop.converged


@BOTH
def test_only_noise(method):
    for seed in range(10):
        random = np.random.default_rng(seed)
        run = solve(lambda _, random=random: 1000 * random.random(), [1, 1], method=method)
        assert not run.stop.converged
        assert 150 < report(run).noise < 500
        assert run.evaluations < 500


@BOTH
def test_a_lucky_draw_is_not_the_answer(method):
    for noise in map(fresh, range(3)):

        def f(x, noise=noise):
            return 10 + np.sum((x - [1, 2, 3]) ** 2) + noise(x)

        run = solve(f, [5, 5, 5], method=method)
        assert run.stop.converged
        assert np.sum((answer(run) - [1, 2, 3]) ** 2) < 0.5
        assert any(np.array_equal(answer(run), x) for x in run.points)
        level = float(re.search(r"noise of about ([\d.]+\d|\d)", run.stop.message)[1])
        assert level == pytest.approx(report(run).noise, rel=0.05)
        assert 0.5 < level < 2


@BOTH
@pytest.mark.parametrize(
    "shown",
    [
        lambda f, x: f,
        lambda f, x: printed(f + 1),
        lambda f, x: f + 1e-3 * draw(x),
        lambda f, x: f**0.5,
    ],
    ids=["exact", "rounded", "noisy", "kinked"],
)
def test_a_variable_with_no_effect_stays_at_its_start(shown, method):
    run = solve(lambda x: shown((x[0] - 30) ** 2 + (x[2] - 2) ** 2, x), [10, 800, 1], method=method)
    assert run.stop.converged
    assert report(run).no_effect == (1,)
    assert answer(run)[1] == 800
    assert_allclose(answer(run), [30, 800, 2], atol=0.02)


def test_so_does_an_integer():
    variables = [{"name": "a", "start": 3}, {"name": "b", "start": 40, "type": "integer"}]
    run = solve(lambda x: (x[0] - 1) ** 2, variables=variables)
    assert (run.stop.converged, report(run).no_effect) == (True, (1,))
    assert_allclose(answer(run), [1, 40], atol=1e-6)


@pytest.mark.parametrize("method", ["nelder-mead", "quadratic", "least-squares"])
@pytest.mark.parametrize("unit", [1e-9, -1e-12])
@pytest.mark.parametrize(("start", "bounded"), [(0, False), (1, True)])
def test_a_variable_in_tiny_units_is_not_taken_for_one_with_no_effect(start, bounded, unit, method):
    data = decay([3, 0.5, 1]) + np.random.default_rng(0).normal(0, 0.01, len(TIMES))
    spec = {"bounds": [None, None, [-10 / abs(unit), 10 / abs(unit)] if bounded else None]}

    def misfit(x):
        return [*map(printed, decay(x * [1, 1, unit]))] - data

    if method == "least-squares":
        run = solve(misfit, [2, 1, start], **spec, **FIT)
    else:
        run = solve(lambda x: printed(np.sum(misfit(x) ** 2)), [2, 1, start], method=method, **spec)
    assert (run.stop.converged, report(run).no_effect) == (True, ())
    assert run.x[2] * unit == pytest.approx(1, abs=0.01)


@BOTH
def test_an_unbounded_variable_with_a_start_of_its_own_is_never_sent_very_far(method):
    run = solve(lambda x: (x[0] - 3) ** 2, [1, 800], method=method)
    assert report(run).no_effect == (1,)
    assert np.abs(run.points)[:, 1].max() < 1e7


@pytest.mark.parametrize(
    ("f", "start", "bounds"),
    [
        (lambda x: (x[0] - 1) ** 2 + (1 - math.exp(-x[1])) ** 2, [3, 900], [None, [0, None]]),
        (lambda x: (x[0] - 1) ** 2 + x[1] * x[2], [3, 0, 0], [None, [0, 1], [-1, 0]]),
        (lambda x: x[0] * (2 + math.sin(x[1])), [0, 1], [[0, 1], None]),
    ],
    ids=["saturated", "only together", "switched off"],
)
def test_a_variable_that_is_only_level_here_has_an_effect(f, start, bounds):
    assert report(solve(f, start, bounds=bounds)).no_effect == ()


@BOTH
def test_runs_that_fail_at_random_do_not_stop_the_check(method):
    run = solve(lambda x: math.nan if draw(x) > 1.7 else x @ x + x[0], [3, 2, 1], method=method)
    assert "Probes all round it confirm" in run.stop.message
    assert run.f == pytest.approx(-0.25)


@pytest.mark.parametrize("returned", [False, True])
@pytest.mark.parametrize("width", [1e-6, 1e-12, 0])
def test_a_simplex_stuck_in_a_thin_band_is_not_converged(width, returned):
    def f(x):
        return x @ [1, 2, 2], [x @ x - 9 + width, 9 + width - x @ x] * returned

    band = [f"x1^2 + x2^2 + x3^2 {side}" for side in (f">= 9 - {width}", f"<= 9 + {width}")]
    stop = {"max_evaluations": 700}
    run = solve(f, [2, -2, 1], constraints=band * (not returned), stop=stop)
    assert not run.stop.converged or run.f == pytest.approx(-9, abs=1e-5)
    assert run.stop.converged or width < 1e-6 or returned


def test_the_phase_shows_the_check():
    run = solve(rosenbrock, [-1.2, 1])
    phases = [run.search.leader.method.report(each.state).phase for each in run.iterations]
    assert phases[:40] == [Phase.SEARCHING] * 40
    assert phases[-2] == Phase.CHECKING


def test_the_method_takes_over_again_from_a_restart_of_the_checks():
    """Stairs look like a kink at first, and then like noise."""
    t = np.linspace(0, 5, 30)
    data = 2 * np.exp(-0.7 * t) + 0.5 + np.random.default_rng(1).normal(0, 0.02, len(t))

    def f(x):
        simulated = x[0] * np.exp(-round(x[1], 2) * t) + x[2]
        return np.sum(([*map(printed, simulated)] - data) ** 2)

    for seed in range(3):
        run = solve(f, [1, 1, 1], method="quadratic", seed=seed)
        phases = {run.search.leader.method.report(each.state).phase for each in run.iterations}
        assert phases == {Phase.SEARCHING, Phase.CHECKING}
        assert run.x[1] == pytest.approx(0.695, abs=0.011)


@pytest.mark.parametrize("method", ["quadratic", "least-squares"])
@pytest.mark.parametrize("batch", [8, 32, 128])
@pytest.mark.parametrize(("kind", "edge"), [({}, 3.7), ({"multiple_of": 0.25}, 3.5)])
def test_a_corner_of_the_region_that_works_is_no_broken_simulator(kind, edge, batch, method):
    def f(x):
        residuals = np.exp(-x / 2) * (math.nan if x.max() > 3.7 else 1)
        return residuals if method == "least-squares" else residuals @ residuals

    spec = {"method": {"name": method, "batch": batch}, "stop": {"max_evaluations": 2500}}
    spec |= FIT if method == "least-squares" else {}
    run = solve(f, variables=[{"name": name, "start": 1} | kind for name in "ab"], **spec)
    assert run.stop.reason != "error"
    assert_allclose(run.x, edge, atol=0.02)


@pytest.mark.parametrize("batch", [8, 128])
def test_a_simulator_that_breaks_fails_the_job_whatever_the_batch(batch):
    calls = itertools.count()
    run = solve(
        lambda x: math.nan if next(calls) >= 2 * batch else rosenbrock(x),
        [-1.2, 1],
        method={"name": "quadratic", "batch": batch},
    )
    assert run.stop.reason == "error"
    assert run.evaluations <= 2 * batch + max(160 + batch, 11 * batch)


def test_six_digits_are_not_taken_for_noise_in_a_large_misfit():
    data = decay([300, 0.5, 100]) + np.random.default_rng(0).normal(0, 0.5, len(TIMES))
    run = solve(
        lambda x: np.sum(([*map(printed, decay(x))] - data) ** 2), [200, 1, 200], method="quadratic"
    )
    assert "to within rounding" in run.stop.message
    assert report(run).noise is None


@pytest.mark.parametrize("family", minima.KINDS)
@pytest.mark.parametrize("runs", [8, pytest.param(334, marks=pytest.mark.slow)])
def test_no_known_minimum_is_claimed_falsely(family, runs):
    counts = minima.tally(family, range(5000, 5000 + runs))
    assert counts["false"] == 0
    assert counts["confirmed"] >= (0.9 if runs > 8 else 0.75) * (runs - counts["missed"]) > 0


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(777103, id="a restart that ends near a steep kink, but higher"),
        pytest.param(5183, id="models that stall on a ridge that looks level"),
        pytest.param(777110, id="a last step onto a limit, across a steep valley"),
        pytest.param(5282, id="rounding that was measured where f was far larger"),
    ],
)
def test_the_last_printed_digits_are_right_at_kinks_and_limits(seed):
    assert minima.solve(*minima.case("rounded", seed)).error <= 1


@pytest.mark.parametrize(("family", "seed"), [("constrained", 5087), ("kinked", 5288)])
def test_one_search_that_stalls_near_a_kink_confirms_nothing(family, seed):
    assert minima.solve(*minima.case(family, seed)).error <= 1


@pytest.mark.parametrize("seed", [766, 916, 1233, 1283, 5293])
def test_a_weak_variable_is_followed_as_far_as_it_promises_a_gain(seed):
    """Two start at 1e-4 of a variable's scale, and three on a plateau that ends steeply."""
    assert minima.solve(*minima.case("fits", seed)).outcome == "confirmed"


def test_a_gain_is_not_judged_by_error_bars_that_come_from_the_misfit():
    """On this plateau, the gain is 93% of the sum of squares but under 16 times its variance."""
    assert minima.solve(*minima.case("fits", 900803)).outcome == "confirmed"


@pytest.mark.parametrize("seed", [1200159, 1201764])
def test_a_ripple_that_has_passed_for_a_narrow_feature_is_left(seed):
    assert minima.solve(*minima.case("fits", seed)).outcome == "confirmed"


@pytest.mark.parametrize("seed", [1400368, 1400883])
def test_a_refit_that_overshoots_does_not_refute_the_way_off_a_plateau(seed):
    assert minima.solve(*minima.case("fits", seed)).outcome == "confirmed"


@pytest.mark.parametrize("seed", [1200243, 1201808])
def test_no_minimum_is_claimed_while_a_look_predicts_a_lower_point(seed):
    assert minima.solve(*minima.case("fits", seed)).outcome != "false"
