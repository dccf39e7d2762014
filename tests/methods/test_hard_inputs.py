"""Small problems that optimizers get wrong, with default settings."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pydantic import ValidationError

from tests import virtual
from tests.methods.drive import MCKINNON_SIMPLEX, mckinnon, rosenbrock, solve

G6 = {
    "x0": [15, 4.99],
    "bounds": [[13, 20], [0, 10]],
    "constraints": ["(x1-5)^2 + (x2-5)^2 >= 100", "(x1-6)^2 + (x2-5)^2 <= 82.81"],
}
INF = math.inf
BOWLS = {  # the start, the bounds and the minimum
    "start on a bound": ([-4], [[-4, 4]], [0]),
    "start near a bound": ([4], [[0, 4.1]], [1]),
    "pressed flat on a bound": ([3, 3], [[-0.3, INF]] * 2, [0, 0]),
    "start almost zero": ([1e-9, 1e-9], [[-INF, INF]] * 2, [1, 2]),
    "one start almost zero": ([1e-300, 5], [[-INF, INF]] * 2, [1, 2]),
    "start at the minimum": ([1, 2], [[-INF, INF]] * 2, [1, 2]),
    "start in a corner": ([10, 10], [[0, 10]] * 2, [5, 5]),
    "bounds for infinity": ([0, 0], [[-1e308, 1e308]] * 2, [1, 2]),
}
VERSIONS = {  # x becomes scale * x + shift, and the variables are repeated
    "plain": (1, 0, 1),
    "mirrored": (-1, 0, 1),
    "shifted": (1, 1e4, 1),
    "small": (1e-7, 0, 1),
    "large": (1e7, 0, 1),
    "more variables": (1, 0, 5),
}


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("name", BOWLS)
def test_bowl(name, version):
    scale, shift, copies = VERSIONS[version]
    with np.errstate(over="ignore"):
        x0, bounds, best = (scale * np.array(part * copies) + shift for part in BOWLS[name])
    bounds = [[float(b) if np.isfinite(b) else None for b in sorted(pair)] for pair in bounds]
    run = solve(lambda x: np.sum(((x - best) / scale) ** 2), x0, bounds=bounds)
    assert run.stop.converged
    assert_allclose((run.x - best) / scale, 0, atol=1e-5)


def test_pressed_flat_with_given_steps():
    variables = [{"name": name, "start": 1, "lower": -0.3, "step": 0.7} for name in "ab"]
    run = solve(lambda x: x @ x, variables=variables)
    assert_allclose(run.points[1], [1.7, 1])
    assert_allclose(run.x, 0, atol=1e-6)


def test_variables_of_unlike_size():
    run = solve(lambda x: (x[0] / 1e-9 - 3) ** 2 + (x[1] / 1e6 - 2) ** 2, [1e-9, 1e6])
    assert run.stop.converged
    assert_allclose(run.x, [3e-9, 2e6], rtol=1e-5)


def test_start_outside_by_rounding_only():
    assert solve(sum, [0.3], bounds=[[0.1 + 0.2, 1]]).points[0] == 0.1 + 0.2
    with pytest.raises(ValidationError, match="outside"):
        solve(sum, [0.2], bounds=[[0.3, 1]])


@pytest.mark.parametrize("shift", [0, -20, 1000])
def test_staircase(shift):
    run = solve(lambda x: np.sum(np.floor(x - shift) ** 2), [5.5 + shift] * 2)
    assert run.f == 0
    assert (run.stop.reason, run.stop.converged) == ("flat", False)


@pytest.mark.parametrize("level", [1e25, 0])
@pytest.mark.parametrize("extra", [{}, G6])
def test_constant(level, extra):
    run = solve(lambda x: level, **{"x0": [1, 2]} | extra)
    assert (run.stop.reason, run.stop.converged) == ("flat", False)


def test_integers():
    variables = [
        {"name": name, "start": start, "lower": 0, "upper": 10, "type": "integer"}
        for name, start in [("x1", 2), ("x2", 8)]
    ]
    result = virtual.run({"variables": variables, "objective": "(x1-7)^2 + (x2-3)^2"})
    points = [tuple(evaluation.x) for evaluation in result.evaluations]
    assert (result.job.best.x, result.job.stop.converged) == ([7, 3], True)
    assert len(points) == len(set(points)) < 60


def test_a_fixed_variable_costs_nothing():
    def f(x):
        return (x[0] - 1) ** 2 + (x[1] - 2) ** 2 + (x[2] - 3) ** 2

    run = solve(f, [3, 5, 1], bounds=[None, [5, 5], None])
    assert_allclose(run.x, [1, 5, 3], atol=1e-6)
    assert run.evaluations == solve(lambda x: f([x[0], 5, x[1]]), [3, 1]).evaluations


def test_the_budget_ends_in_mid_step():
    for f, x0, budget in [(np.linalg.norm, [10], 3)] + [
        (rosenbrock, [-1.2, 1], budget) for budget in range(1, 101)
    ]:
        run = solve(f, x0, stop={"max_evaluations": budget})
        assert (len(run.points), run.stop.reason) == (budget, "max_evaluations")
        assert run.f == min(map(f, run.points))


@pytest.mark.parametrize("objective", ["sqrt(-1 - x1^2)", "1/(x1 - x1)"])
def test_every_run_fails(objective):
    result = virtual.run({"x0": [1, 1], "objective": objective})
    assert (result.job.status, result.job.stop.reason) == ("failed", "error")
    assert len(result.evaluations) <= 6
    assert result.evaluations[0].error in result.job.stop.message


def test_nan_in_places():
    def f(x):
        return math.nan if x[0] > 1.02 else x @ x

    assert solve(f, [1, 1], stop={"max_evaluations": 3}).f == 2
    run = solve(f, [1, 1])
    assert run.stop.converged
    assert_allclose(run.x, 0, atol=1e-6)


def test_raises_in_places():
    result = virtual.run({"x0": [2], "objective": "(x1 - 0.9)^2 + 0*sqrt(x1 - 0.8)"})
    assert result.job.best.x == pytest.approx([0.9], abs=1e-6)
    assert any(evaluation.error for evaluation in result.evaluations)


def test_nothing_new_to_try():
    stop = {"x_tolerance": 0, "f_tolerance": 0, "max_evaluations": 1000}
    result = virtual.run({"x0": [1], "objective": "abs(x1 - 0.3)", "stop": stop})
    points = [evaluation.x[0] for evaluation in result.evaluations]
    assert (result.job.stop.reason, result.job.best.f) == ("exhausted", 0)
    assert len(points) == len(set(points))


@pytest.mark.parametrize(
    "f", [sum, lambda x: -(x @ x), lambda x: x[0] ** 2 - x[1], lambda x: np.sum(np.exp(-x))]
)
def test_no_minimum(f):
    assert not solve(f, [0, 0]).stop.converged


@pytest.mark.parametrize(
    "floor", [lambda t: -1e-6 * t, lambda t: -np.log1p(t * t), lambda t: 1 / (1 + t * t)]
)
def test_an_endless_valley_between_the_axes(floor):
    """Far along it, the rounding of x is a noise in which every restart ends as low."""

    def f(x):
        along, *across = np.array([[2, 3, 6], [3, -6, 2], [6, 2, -3]]) / 7 @ x
        return floor(along) + np.dot(across, across)

    stops = [solve(f, [1, 2, start]).stop for start in range(3)]
    assert not any(stop.converged for stop in stops)
    assert "diverged" in [stop.reason for stop in stops]


@pytest.mark.parametrize("power", [0.5, 1, 2, 4])
def test_a_slope_that_only_fades(power):
    assert not solve(lambda x: x[0] ** -power, [1], bounds=[[0.5, None]]).stop.converged


def test_infinity_everywhere_ends_soon():
    run = solve(lambda x: math.inf, [1, 1])
    assert run.stop == ("exhausted", False, "No feasible point with a finite value was found.")
    assert run.evaluations < 150


@pytest.mark.parametrize("limit", [0.1, 0.01])
def test_loose_tolerances_hold_at_the_end(limit):
    run = solve(rosenbrock, [-1.2, 1], stop={"x_tolerance": limit, "f_tolerance": limit})
    assert run.stop.converged
    assert run.f < limit


def test_a_kink_far_from_the_start_is_still_a_minimum():
    run = solve(lambda x: abs(x[0] - 3e9) + abs(x[1] - x[0]), [1, 1])
    assert run.stop.converged
    assert_allclose(run.x, 3e9, rtol=1e-8)


@pytest.mark.parametrize(
    ("height", "reason"),
    [(np.log, "diverged"), (lambda r: -1 / r, "diverged"), (np.cbrt, "tolerance")],
)
def test_a_pole_is_no_minimum_but_a_cusp_is(height, reason):
    def f(x):
        return height(math.hypot(x[0] - 1, x[1] + 2) + 1e-30)

    stop = solve(f, [3, 3], stop={"max_evaluations": 9000}).stop
    assert (stop.reason, stop.converged) == (reason, reason == "tolerance")


@pytest.mark.parametrize("n", [2, 3, 4])
def test_a_saddle_in_a_corner(n):
    """A volume, from a start of zero: f is level along every edge."""
    run = solve(np.prod, [0] * n, bounds=[[0, 1]] * n, goal="maximize")
    assert (run.f, run.stop.converged) == (1, True)


@pytest.mark.parametrize("start", [[5, 5], [-4, -6], [20, 1]])
def test_a_level_trough_is_followed_to_its_well(start):
    run = solve(lambda x: min((x[0] + x[1] - 1) ** 2, 9) + (x[0] - x[1]) ** 2, start)
    assert run.stop.converged
    assert_allclose(run.x, 0.5, atol=1e-6)


def test_a_line_of_minima_is_said_to_be_one():
    stop = solve(lambda x: (x[0] + 2 * x[1] - 1) ** 2, [3, 3]).stop
    assert stop.converged
    assert "did as well elsewhere" in stop.message


@pytest.mark.parametrize("sign", [1, -1])
def test_mckinnon(sign):
    simplex = {"vertices": (sign * np.array(MCKINNON_SIMPLEX)).tolist()}
    run = solve(lambda x: mckinnon(sign * x), [1, 1], method={"simplex": simplex})
    assert run.stop.converged
    assert run.restarts
    assert_allclose(sign * run.x, [0, -0.5], atol=1e-4)


@pytest.mark.parametrize("bounds", [None, [[-5, 5]] * 2])
@pytest.mark.parametrize("returned", [False, True])
def test_infeasible_start(returned, bounds):
    def f(x):
        return x @ x, [x[0] + x[1] - 2] * returned

    run = solve(f, [0, 0], bounds=bounds, constraints=["x1 + x2 >= 2"] * (not returned))
    assert run.stop.converged
    assert_allclose(run.x, [1, 1], atol=1e-6)


@pytest.mark.parametrize("bounds", [None, [[-5, 5]] * 2])
@pytest.mark.parametrize("returned", [False, True])
def test_no_feasible_point(returned, bounds):
    def f(x):
        return x[0], [-1 - x @ x] * returned

    constraints, stop = ["x1^2 + x2^2 <= -1"] * (not returned), {"max_evaluations": 200}
    run = solve(f, [1, 1], bounds=bounds, constraints=constraints, stop=stop)
    assert (run.search.best, run.stop.converged) == (None, False)
    assert "No feasible point" in run.stop.message


def test_thin_feasible_region():
    for seed in range(40):
        run = solve(lambda x: (x[0] - 10) ** 3 + (x[1] - 20) ** 3, seed=seed, **G6)
        assert (round(run.f, 2), run.stop.converged) == (-6961.81, True)
        assert run.evaluations < 500


def test_an_equality_as_two_inequalities_is_not_misjudged():
    run = solve(lambda x: x @ x, [3, -1], constraints=["x1 + x2 >= 2", "x1 + x2 <= 2"])
    assert not run.stop.converged or run.f == pytest.approx(2)


def test_nor_is_a_curved_one_that_the_objective_returns():
    run = solve(lambda x: (x.sum(), [x @ x - 2, 2 - x @ x]), [1, -1], bounds=[[-3, 3]] * 2)
    assert not run.stop.converged or run.f == pytest.approx(-2)


@pytest.mark.parametrize("method", ["box", "nelder-mead"])
def test_a_simulator_that_prints_seven_digits_needs_no_long_check(method):
    """Hock and Schittkowski's problem 37."""

    def f(x):
        return float(f"{-x.prod():.6e}"), [float(f"{72 - x @ [1, 2, 2]:.6e}")]

    run = solve(f, [10] * 3, bounds=[[0, 42]] * 3, method=method)
    assert (run.f, run.stop.converged) == (-3456, True)
    assert "The outputs' slopes confirm" in run.stop.message
    assert run.evaluations < 1000


def test_nor_does_one_whose_constraint_bends_within_the_widest_probes():
    """A cantilever of five sections, whose f is linear."""

    def f(x):
        return float(f"{0.0624 * x.sum():.6e}"), [1 - (np.array([61, 37, 19, 7, 1]) / x**3).sum()]

    run = solve(f, [5] * 5, bounds=[[0.01, 100]] * 5, method="box")
    assert (round(run.f, 5), run.stop.converged) == (1.33996, True)
    assert run.evaluations < 1500


def test_a_log_scale_and_maximize():
    variables = [{"name": "rate", "start": 1, "lower": 1e-12, "upper": 1e3, "scale": "log"}]
    run = solve(lambda x: 7 - math.log(x[0] / 3e-9) ** 2, variables=variables, goal="maximize")
    assert run.stop.converged
    assert (run.x[0], run.f) == pytest.approx((3e-9, 7), rel=1e-6)
