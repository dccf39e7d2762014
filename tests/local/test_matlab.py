"""`fminsearch` and its kin, against the manuals' examples."""

import json
import math
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from pytest import approx

from nmservice import fminbnd, fminsearch, gridsearch, optimget, optimset
from tests.local.helpers import START, Logged, bowl, rosenbrock

FILE = Path(__file__).parents[1] / "methods/cases.json"
CASES = {case["id"]: case for case in json.loads(FILE.read_text())["cases"]}
STEPS = {"initial": "initial simplex", "inside": "contract inside", "outside": "contract outside"}
TRACE = [
    (number, count, approx(f, rel=1e-5), STEPS.get(step, step))
    for number, count, f, step in CASES["fminsearch-rosenbrock"]["expected"]["trace"]
]


def assert_case(name, x, fval):
    expected, compare = CASES[name]["expected"], CASES[name]["compare"]
    assert fval == approx(expected["f"], abs=compare["f_abs"])
    assert x == approx(expected["x"], abs=compare["x_abs"])


@pytest.mark.parametrize(
    ("name", "options", "flag"),
    [
        ("fminsearch-rosenbrock", None, 1),
        ("fminsearch-rosenbrock", optimset("fminsearch"), 1),
        ("fminsearch-tolx", optimset(TolX=1e-2), 1),
        ("fminsearch-maxiter", {"maxiter": 10}, -1),
    ],
)
def test_fminsearch_cases(name, options, flag):
    x, fval, exitflag, output = fminsearch(rosenbrock, START, options)
    assert_case(name, x, fval)
    expected = CASES[name]["expected"]
    assert (output.iterations, output["funcCount"]) == (
        expected["iterations"],
        expected["evaluations"],
    )
    assert (exitflag, output.algorithm) == (flag, "Nelder-Mead simplex direct search")


def test_display_iter_prints_baudins_table(capsys):
    fminsearch(rosenbrock, START, optimset(Display="iter"))
    text = capsys.readouterr().out
    rows = re.findall(r"^ +(\d+) +(\d+) +(\S+) *(.*)$", text, re.M)
    rows = [(int(number), int(count), float(f), step) for number, count, f, step in rows]
    assert rows == [(0, 1, 24.2, ""), *TRACE]
    assert text.split()[:5] == ["Iteration", "Func-count", "min", "f(x)", "Procedure"]
    assert "Optimization terminated" in text


@pytest.mark.parametrize(
    ("options", "printed"),
    [
        ({}, ""),
        ({"MaxIter": 10, "Display": "off"}, ""),
        ({"MaxIter": 10}, r"Exiting: .*increase MaxIter option.*value: 4.1355598"),
        ({"MaxFunEvals": 10}, r"Exiting: .*increase MaxFunEvals option.*"),
        ({"Display": "final"}, r"Optimization terminated.*85, function evaluations: 159"),
    ],
)
def test_display_levels(options, printed, capsys):
    fminsearch(rosenbrock, START, options)
    assert re.fullmatch(printed, capsys.readouterr().out.strip(), re.S)


def test_the_budget_is_strict():
    solution = fminsearch(rosenbrock, START, optimset(MaxFunEvals=10, MaxIter=math.inf))
    assert (solution.exitflag, solution.output.funcCount) == (0, 10)


def test_output_functions_see_what_baudin_prints():
    seen, points = [], []

    def note(x, values, state):
        seen.append((values.iteration, values["funccount"], values.fval, values.procedure, state))

    options = optimset(OutputFcn=[note], PlotFcns=lambda x, *_: [points.append(x)])
    x, fval, *_ = fminsearch(rosenbrock, START, options)
    iterations = [(*row, "iter") for row in TRACE]
    assert seen == [(0, 3, approx(24.2), "", "init"), *iterations, (85, 159, fval, "", "done")]
    assert_equal([points[0], points[-1]], [START, x])


def test_an_output_function_can_stop_the_search():
    options = optimset(OutputFcn=lambda x, values, state: values.fval < 1)
    *_, exitflag, output = fminsearch(rosenbrock, START, options)
    assert (exitflag, output.iterations) == (-1, 30)
    assert "output function" in output.message


def test_ready_made_plots(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plots = ["optimplotfval", "optimplotx", "optimplotfunccount"]
    solution = fminsearch(rosenbrock, START, optimset(PlotFcns=plots, MaxIter=12))
    page = (tmp_path / "optimplot.html").read_text()
    figures = re.findall(r'type="application/json"[^>]*>(.*?)</script>', page)
    values, point, counts = (json.loads(figure)["data"][0]["y"] for figure in figures)
    assert values == [f for _, _, f, _ in TRACE[:12]]
    assert (point, sum(counts)) == (solution.x.tolist(), solution.output.funcCount)
    assert "optimplot.html" in capsys.readouterr().err


@pytest.mark.parametrize("bad", [math.nan, math.inf, np.array([-math.inf])])
def test_fun_val_check(bad):
    def fun(x):
        return bad if x[0] > 1.02 else x @ x

    assert fminsearch(fun, [1, 1], optimset(Display="off")).fval <= 2
    with pytest.raises(ValueError, match=r"FunValCheck: the objective returned .* at \[1.05"):
        fminsearch(fun, [1, 1], optimset(FunValCheck="on"))


def test_a_function_that_is_always_nan():
    assert fminsearch(lambda x: math.nan, START).exitflag == -2


def test_the_shape_of_the_start_is_kept():
    target = np.array([[1, 2], [3, 4]])
    x, *_ = fminsearch(lambda m, to: np.sum((m - to) ** 2), np.ones((2, 2)), args=(target,))
    assert_allclose(x, target, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "options"), [("r-3-box-bounds", None), ("r-box-spread-stop", {"TolFun": 1e-5})]
)
def test_fminbnd_cases(name, options):
    fun = Logged(lambda x: x @ x)
    x, fval, exitflag, _ = fminbnd(fun, CASES[name]["x0"], [1, 1], [2, 2], options)
    assert_case(name, x, fval)
    assert exitflag == 1
    assert 1 <= np.min(fun.points) <= np.max(fun.points) <= 2


def test_fminbnd_from_a_bound():
    x, _, exitflag, _ = fminbnd(bowl, -4, -4, 4)
    assert (x, exitflag) == (approx([1], abs=1e-4), 1)


@pytest.mark.parametrize(
    "option",
    [{"TolFun": 1}, {"nbMatch": 1}, {"boundsAlpha": 0.1}, {"boxScaling": 0.7}, {"alphaMin": 0.6}],
)
def test_each_option_of_fminbnd_acts(option):
    usual, changed = Logged(rosenbrock), Logged(rosenbrock)
    for fun, options in (usual, None), (changed, option):
        fminbnd(fun, [0.2, 0.9], [0, 0], [0.8, 1], options)
    assert usual.points != changed.points


def test_gridsearch_case():
    table = gridsearch(rosenbrock, START, [-2, -2], [2, 2], npts=6)
    assert_allclose(table, CASES["r-6-grid"]["expected"]["rows"], rtol=1e-10, atol=1e-12)


def test_gridsearch_recycles_alpha():
    table = gridsearch(bowl, [-1, 2, 4], alpha=[2, 10])
    assert [sorted(set(column)) for column in table.T[:3]] == [
        approx([-2, -1, -0.5]),
        approx([0.2, 2, 20]),
        approx([2, 4, 8]),
    ]
    assert len(table) == 27


def test_gridsearch_lists_nan_last_and_goes_past_it():
    table = gridsearch(lambda x: math.nan if x[0] < 0 else bowl(x), [0, 0], -1, 1, npts=12)
    assert np.isnan(table[:, -1]).tolist() == [False] * 66 + [True] * 55


def test_optimset():
    assert set(optimset().values()) == {None}
    assert len(optimset()) == 12
    first = optimset("Display", "ITER", "tolx", 1e-6)
    assert first == optimset(Display="iter", TolX=1e-6)
    second = optimset(first, TolX=1e-3)
    assert (first.TolX, second.TolX, second["Display"]) == (1e-6, 1e-3, "iter")
    assert optimset(first, optimset(TolX=1e-3)) == second
    assert optimset(fminbnd) == optimset(method="fminbnd")
    assert optimset("fminbnd", "TolFun", 1).nbMatch == 5


def test_optimget():
    options = optimset(method="fminsearch")
    assert optimget(options, "Display") == optimget(options, "disp") == "notify"
    assert optimget(options, "abc", "!@") == optimget(options, "OutputFcn", "!@") == "!@"
    assert optimget(options, "abc") is None


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: optimset(TolY=1), "did you mean 'TolX'?"),
        (lambda: optimset("abc"), "unknown method or option 'abc'"),
        (lambda: optimset("TolX", 1, "Display"), "has no value"),
        (lambda: optimset(Display="loud"), "Display: expected one of"),
        (lambda: optimget(optimset(), "Tol"), "could be any of TolFun, TolX"),
        (lambda: fminsearch(bowl, START, {"TolX": -1}), "TolX: Input should be greater"),
        (lambda: fminsearch(bowl, START, {"MaxIter": "ten"}), "MaxIter: Input should be"),
        (lambda: fminsearch(bowl, START, {"PlotFcns": "plotx"}), "did you mean 'optimplotx'?"),
        (lambda: fminsearch(bowl, START, TolX=1), "unknown keyword 'TolX'"),
        (lambda: fminsearch(bowl, START, 1e-3), "options: expected"),
        (lambda: fminbnd(bowl, START, -2, 2, {"nbMatch": 0}), "nbMatch: Input should be"),
        (lambda: fminbnd(bowl, START, [-2] * 3, 2), "xmin: it has 3 items"),
        (lambda: gridsearch(bowl, START, npts=2), "npts: expected"),
        (lambda: gridsearch(bowl, START, npts=10**4), "npts: the grid has more than"),
        (lambda: gridsearch(bowl, START, alpha=1), "alpha: expected"),
        (lambda: gridsearch(bowl, [0, 1]), "x0[0]: a zero gives no range"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        call()
