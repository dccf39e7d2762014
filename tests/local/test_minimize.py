"""`minimize` with one worker."""

import copy
import math
import pickle
import re
import subprocess
import sys
import time
import traceback

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen

from nmservice import minimize, plot_simplexes
from nmservice.methods.registry import METHODS
from tests import virtual
from tests.local.helpers import START, Logged, assert_same, bowl, rosenbrock


def test_it_is_the_search_of_a_job():
    job = virtual.run({"x0": START}, rosenbrock, lookahead=False).job
    result = minimize(rosenbrock, START, method="Nelder-Mead")
    assert (result.x.tolist(), result.fun) == (job.best.x, job.best.f)
    counts = job.progress.iterations, job.progress.evaluations, job.progress.runs
    assert (result.nit, result.nfev, result.runs) == counts
    assert (result.success, result.status, result.message) == (True, 0, job.stop.message)


def test_the_result_works_by_key_and_by_attribute():
    result = minimize(bowl, START, return_all=True)
    assert result["x"] is result.x
    assert not hasattr(result, "jac")
    assert f"nfev: {result.nfev}\n" in repr(result)
    assert_same(copy.deepcopy(pickle.loads(pickle.dumps(result))), result)


def test_one_worker_imports_neither_ray_nor_scipy(tmp_path):
    code = """
import sys, nmservice
nmservice.minimize(lambda x: x @ x, [1.0])
assert "sqlalchemy" not in sys.modules
assert nmservice.scipy_method(lambda x: x @ x, [1.0], checkpoint="run.db").success
assert not {"ray", "scipy"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


@pytest.mark.parametrize("method", [name for name in METHODS.built_in if name != "least-squares"])
def test_every_method(method):
    result = minimize(bowl, [0, 0], method=method, bounds=[(-5, 5)] * 2)
    assert result.x == approx([1, 2], abs=1e-3)
    assert result.success == (method != "grid")


def test_keywords_options_and_mappings_are_one():
    expected = minimize(bowl, START, method={"greedy": True}, stop={"max_evaluations": 25})
    assert (expected.nfev, expected.status, expected.success) == (25, 1, False)
    assert_same(minimize(bowl, START, greedy=True, max_evaluations=25), expected)
    assert_same(minimize(bowl, START, options={"greedy": True, "maxfev": 25}), expected)


@pytest.mark.parametrize("budget", [1, 2, 3, 4, 7])
def test_the_best_point_evaluated_is_returned_and_the_budget_kept(budget):
    fun = Logged(rosenbrock)
    result = minimize(fun, START, maxfev=budget, return_all=True)
    assert len(fun.points) == result.nfev == budget
    assert result.fun == min(rosenbrock(np.array(x)) for x in fun.points) == rosenbrock(result.x)


def test_kinds_of_variables():
    fun = Logged(lambda x: (x[0] - 6.8) ** 2 + math.log(x[1] / 1e-6) ** 2 + x[2])
    kinds = {"integrality": [True, False, False], "scale": ["linear", "log", "linear"]}
    bounds = [(0, 10), None, (5, 5)]
    result = minimize(fun, [2, 1, 5], bounds=bounds, step=[3, None, None], **kinds)
    assert result.x == approx([7, 1e-6, 5], rel=1e-3)
    assert fun.points[1] == (5, 1, 5)
    assert len(set(fun.points)) == len(fun.points)


def test_maximize_to_a_target():
    result = minimize(lambda x: 3 - bowl(x), START, goal="maximize", target=2.5)
    assert (result.success, result.reason) == (True, "target")
    assert result.fun >= 2.5 > result.final_simplex[1][0] > result.final_simplex[1][-1]


def test_starts():
    def wells(x):
        return (x[0] ** 2 - 1) ** 2 + 0.1 * x[0]

    one, two = (minimize(wells, 1, bounds=[(-2, 2)], starts=4, seed=seed) for seed in (1, 2))
    assert one.x[0] < 0 < one.starts[0].x[0]
    assert one.nfev == sum(start.nfev for start in one.starts)
    assert one.starts[0].x0 == two.starts[0].x0 == 1
    assert one.starts[1].x0 != two.starts[1].x0


@pytest.mark.parametrize("bounds", [None, [(-3, 3)] * 2])
@pytest.mark.parametrize(
    "constraints",
    [
        "x1 + x2 >= 2",
        lambda x: x.sum() - 2,
        {"type": "ineq", "fun": lambda x, least: [x.sum() - least, 9], "args": (2,)},
        LinearConstraint([[1, 1], [1, 0]], [2, -np.inf], 5),
        ["x1 <= 2", NonlinearConstraint(lambda x: -x.sum(), -np.inf, -2)],
    ],
)
def test_constraints(constraints, bounds):
    fun = Logged(lambda x: x @ x)
    result = minimize(fun, [0, 0], bounds=bounds, constraints=constraints)
    assert result.success
    assert result.x == approx([1, 1], abs=1e-3)
    assert min(map(sum, fun.points)) >= 2


def test_a_function_as_constraint_gets_the_same_default_method():
    given = {"fun": bowl, "x0": [0, 0], "bounds": [(-3, 3)] * 2, "constraints": lambda x: 1 - x[1]}
    assert_same(minimize(**given), minimize(**given, method="box"))


def test_returned_constraints_and_outputs():
    result = minimize(lambda x: {"f": x @ x, "constraints": [x.sum() - 2], "sum": x.sum()}, [3, 1])
    assert result.x == approx([1, 1], abs=1e-3)
    assert result.outputs == {"sum": result.x.sum()}


def test_no_feasible_point():
    result = minimize(bowl, START, constraints=lambda x: -1 - x @ x, maxfev=30)
    assert (result.success, result.runs) == (False, 0)
    assert math.isnan(result.fun)
    assert "No feasible point" in result.message


def test_a_function_as_stop_rule():
    def low(state):
        return state.values[0].f < 1

    result = minimize(rosenbrock, START, rules=low)
    assert (result.reason, result.status) == ("low", 3)
    assert 0.1 < result.fun < 1


def test_max_seconds():
    result = minimize(lambda x: time.sleep(0.01) or rosenbrock(x), START, max_seconds=0.05)
    assert result.reason == "max_seconds"
    assert result.nfev <= 5


def test_a_callback_stops_every_start():
    def halt(x):
        raise StopIteration

    result = minimize(bowl, START, bounds=[(-3, 3)] * 2, starts=3, callback=halt)
    assert (result.status, result.success, result.nit) == (99, False, 2)


def risky(x):
    if x[0] < 0.8:
        raise LookupError("off the table")
    return (x[0] - 0.9) ** 2


def test_a_point_that_raises_is_skipped_and_listed():
    result = minimize(risky, [2])
    assert result.success
    assert result.x == approx([0.9], abs=1e-4)
    assert "see errors" in result.message
    for failure in result.errors:
        assert failure["x"][0] < 0.8
        assert re.match(r"LookupError: off the table\nTraceback.*\n.*in risky", failure["error"])


def test_on_error_raise_gives_the_exception_itself():
    with pytest.raises(LookupError, match="called with x = ") as caught:
        minimize(risky, [2], on_error="raise")
    assert traceback.extract_tb(caught.tb)[-1].name == "risky"


@pytest.mark.parametrize(
    ("fun", "kind", "text"),
    [
        (lambda x: x[5], IndexError, "out of bounds"),
        (lambda x: None, ValueError, "returned None, which is not one real number"),
        (lambda x: x, ValueError, "not one real number"),
        (lambda x: np.complex128(1j), ValueError, "not one real number"),
    ],
)
def test_a_function_that_never_works_raises_soon(fun, kind, text):
    logged = Logged(fun)
    with pytest.raises(kind, match=text):
        minimize(logged, START)
    assert len(logged.points) <= 6


@pytest.mark.parametrize("preset", [None, "scipy"])
def test_nan_is_no_exception(preset):
    result = minimize(lambda x: math.nan, START, preset=preset)
    assert (result.success, result.reason) == (False, "error")
    assert "NaN" in result.message
    assert result.nfev <= 6
    assert minimize(lambda x: math.nan if x[0] > 1.02 else x @ x, [1, 1], preset=preset).fun < 1e-7


def test_retries():
    tries = Logged(lambda x: 1 / (len(tries.points) % 2 == 0) * bowl(x))
    assert_same(minimize(tries, START, retries=1), minimize(bowl, START))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x0": [[1, 2]]}, "x0: expected a vector"),
        ({"x0": []}, "x0: a job needs at least one variable"),
        ({"x0": [1, math.nan]}, "x0[1]: Input should be a finite number"),
        ({"x0": "abc"}, "x0: expected real numbers"),
        ({"bounds": [(0, 2), (0, 2)]}, "x0[0]: x1 starts at -1.2, outside its bounds"),
        ({"bounds": [(-2, 2), (3, 0)]}, "bounds[1]: x2: lower (3.0) is above upper"),
        ({"bounds": [(-2, 2)] * 3}, "bounds: it has 3 items, but x0 has 2"),
        ({"bounds": (-2, 2)}, "bounds: expected a pair"),
        ({"worker": 2}, "did you mean 'workers'?"),
        ({"options": {"maxfun": 2}}, "did you mean 'maxfev'?"),
        ({"workers": 0}, "workers: expected a count"),
        ({"workers": "4"}, "workers: expected a count"),
        ({"executor": 4}, "executor: expected a concurrent.futures.Executor"),
        ({"workers": map, "ray_address": "auto"}, "ray_address: give either that or a function"),
        ({"maxfev": -1}, "maxfev: Input should be greater"),
        ({"tol": -1}, "tol: Input should be greater"),
        ({"timeout": 0}, "timeout: Input should be greater"),
        ({"maxfev": 5, "max_evaluations": 6}, "max_evaluations: it is already given, as maxfev"),
        ({"method": "BFGS"}, "method: unknown method 'BFGS'"),
        ({"method": "box", "adaptive": True}, "adaptive: it is an option of another method"),
        ({"preset": "matlab"}, "preset: Input should be"),
        ({"initial_simplex": [[0, 0], [1, 1]]}, "initial_simplex.vertices: 2 free variables need"),
        ({"constraints": {"type": "le", "fun": sum}}, "constraints[0]: its type must be"),
        ({"constraints": lambda x: x[0] > 0}, "constraints[0]: it returned [False]"),
        ({"constraints": ["y >= 0"]}, "constraints[0]: "),
        ({"on_error": "ignore"}, "on_error: expected 'raise' or 'skip'"),
        ({"checkpoint": True}, "checkpoint: expected a file's path"),
        ({"fun": "x1^2"}, "fun: expected a function"),
        ({"callback": 3}, "callback: expected a function"),
    ],
)
def test_bad_input_is_refused_by_the_callers_name_for_it(arguments, message):
    fun = Logged(bowl)
    with pytest.raises((ValueError, TypeError), match=re.escape(message)):
        minimize(**{"fun": fun, "x0": START, **arguments})
    assert not fun.points


def test_plot_simplexes():
    figure = plot_simplexes(bowl, minimize(bowl, START, return_all=True), [(0, 1), (0, 2)], 5)
    assert figure.data[0].type == "contour"
    assert (figure.data[0].x[-1], len(figure.data[0].y)) == (1, 5)
    with pytest.raises(ValueError, match="return_all"):
        plot_simplexes(bowl, minimize(bowl, START))


def test_integers_follow_a_valley_or_a_constraint_between_the_axes():
    valley = minimize(
        lambda x: 100 * (2 * x[1] - 3 * x[0]) ** 2 + (x[0] - 20) ** 2, [2, 3], integrality=True
    )
    assert (valley.x.tolist(), valley.success) == ([20, 30], True)
    limits = {"bounds": [(0, 20)] * 2, "constraints": "2*x1 + 3*x2 <= 20", "integrality": True}
    assert minimize(lambda x: -3 * x[0] - 5 * x[1], [10, 0], **limits).fun == -33


@pytest.mark.parametrize(("tol", "n"), [(0.5, 2), (0.1, 2), (0.2, 4)])
def test_a_loose_tolerance_still_bounds_the_distance_to_a_minimum(tol, n):
    result = minimize(rosen, [-1.2, 1] * (n // 2), tol=tol)
    assert result.success
    assert result.x == pytest.approx([1] * n, abs=tol)
