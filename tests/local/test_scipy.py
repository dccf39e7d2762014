"""`scipy_method` beside SciPy's own Nelder-Mead."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_equal
from scipy import optimize

from nmservice import minimize, scipy_method
from tests.local.helpers import START, Logged, bowl, rosenbrock

FIELDS = "x", "fun", "nit", "nfev", "status", "success", "final_simplex", "allvecs"


def solve(method, fun=rosenbrock, x0=START, options=None, **arguments):
    seen, options = [], {"return_all": True, **(options or {})}
    arguments.setdefault("callback", seen.append)
    return optimize.minimize(fun, x0, method=method, options=options, **arguments), seen


def assert_as_scipy(fields=FIELDS, **arguments):
    (ours, our_calls), (theirs, calls) = (
        solve(m, **arguments) for m in (scipy_method, "Nelder-Mead")
    )
    assert_equal({key: ours[key] for key in fields}, {key: theirs[key] for key in fields})
    assert_equal(our_calls, calls)
    assert ours.message.startswith(theirs.message)
    return ours


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"x0": [0, 0, 3]},
        {"x0": 3, "fun": lambda x: (x - 1) ** 2},
        {"fun": lambda x, a, b: a * bowl(x) + b, "args": (2, 1.5)},
        {"fun": lambda x, a: bowl(x - a), "args": np.array([0.5, 2])},
        {"bounds": [(-2, 0.5), (None, np.inf)]},
        {"bounds": np.array([[-2, 0.5], [0, 1]])},
        {"bounds": [(-2, 2)]},
        {"bounds": optimize.Bounds(-1.5, 1)},
        {"bounds": optimize.Bounds([-1.5, -np.inf], [np.inf, 1.2])},
        {"tol": 1e-8},
        {"tol": 1e-2, "options": {"fatol": 1e-9}},
        {"options": {"xatol": np.inf, "fatol": np.float32(0.5)}},
        {"options": {"maxiter": 0}},
        {"options": {"maxiter": np.int64(10), "maxfev": None}},
        {"options": {"maxiter": 1e3, "maxfev": np.inf}},
        {"x0": np.arange(2.0, 12), "options": {"maxfev": np.inf, "xatol": 1e-12}},
        {"x0": [2, 3, 4, 5], "options": {"adaptive": 1}},
        {"options": {"initial_simplex": np.array([[0, 0.1], [2, 0], [0, 3]])}},
        {"options": {"initial_simplex": [[0, 0.1], [2, 0], [0, 3]]}, "bounds": [(-2, 1.5)] * 2},
    ],
)
def test_every_field_and_callback_is_scipys(arguments):
    assert_as_scipy(**arguments)


@pytest.mark.parametrize("budget", range(3, 30))
def test_a_budget_that_ends_inside_a_step(budget):
    fun, fields = Logged(rosenbrock), set(FIELDS) - {"x", "fun"}
    result = assert_as_scipy(fields, fun=fun, options={"maxfev": budget})
    assert result.fun == min(rosenbrock(np.array(x)) for x in fun.points) == rosenbrock(result.x)


def test_a_callback_that_takes_the_result_and_stops():
    seen = []

    def callback(*, intermediate_result):
        seen.append((intermediate_result.x, intermediate_result["fun"]))
        if intermediate_result.fun < 1:
            raise StopIteration

    assert assert_as_scipy(callback=callback).status == 99
    assert_equal(seen[: len(seen) // 2], seen[len(seen) // 2 :])


def test_the_function_and_the_callback_may_change_their_argument():
    def spoil(x):
        f, x[:] = rosenbrock(x), 0
        return f

    assert_as_scipy(fun=spoil, callback=spoil)


def test_a_start_outside_the_bounds_is_clipped_with_a_warning():
    with pytest.warns(UserWarning, match="not within the specified bounds") as caught:
        assert_as_scipy(bounds=[(0, 2), (0, 2)])
    assert len(caught) == 2


def test_disp(capsys):
    solve("Nelder-Mead", options={"disp": True})
    theirs = capsys.readouterr().out.splitlines()
    solve(scipy_method, options={"disp": True})
    assert capsys.readouterr().out.splitlines()[1:] == theirs[1:]
    with pytest.warns(RuntimeWarning, match="Maximum number of iterations"):
        solve(scipy_method, options={"disp": True, "maxiter": 3})


def test_the_result_is_scipys_type_and_says_what_converged_means():
    result, _ = solve(scipy_method)
    assert isinstance(result, optimize.OptimizeResult)
    assert "the minimum was not checked" in repr(result)


def test_an_exception_passes_through():
    with pytest.raises(ZeroDivisionError):
        solve(scipy_method, lambda x: 1 / int(x[0] < 0) * rosenbrock(x))


def test_a_gradient_is_ignored():
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = assert_as_scipy(fun=lambda x: (bowl(x), None), jac=True)
        own = minimize(lambda x: (bowl(x), None), START, jac=True, preset="scipy")
    assert len(caught) == 3
    assert_equal(own.x, result.x)


def test_as_the_local_method_of_basinhopping():
    ours, theirs = (
        optimize.basinhopping(rosenbrock, START, 2, minimizer_kwargs={"method": method}, rng=1)
        for method in (scipy_method, "Nelder-Mead")
    )
    assert_equal((ours.x, ours.nfev), (theirs.x, theirs.nfev))


def test_it_reaches_our_other_methods():
    result, _ = solve(scipy_method, bowl, options={"method": "hooke-jeeves"})
    assert_equal(result.x, minimize(bowl, START, method="hooke-jeeves").x)


@pytest.mark.parametrize("start", [0, 2])
@pytest.mark.parametrize("size", [4, 7, 10])
def test_values_that_tie_are_sorted_as_scipy_sorts_them(size, start):
    assert_as_scipy(fun=optimize.rosen, x0=[start] * size, options={"maxiter": 150})


def test_a_value_in_a_list():
    assert_as_scipy(fun=lambda x: [bowl(x)])
