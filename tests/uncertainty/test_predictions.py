"""Tests that outputs and curves carry a fit's errors, and have none where that would be untrue."""

import itertools

import numpy as np
import pytest
from scipy.stats import t as student

from nmservice import least_squares
from nmservice.uncertainty import predictions
from tests.manual import blocks

T = np.linspace(0, 10, 20)
NOISE = 0.05 * np.random.default_rng(0).normal(size=len(T))
LINE, DECAY = 1 + 2 * T + NOISE, 3 * np.exp(-0.3 * T) + NOISE


def line(p):
    return {"residuals": p[0] + p[1] * T - LINE, "at_15": p[0] + 15 * p[1], "note": "text"}


def decay(p, **outputs):
    made = {name: make(p) for name, make in outputs.items()}
    return {"residuals": p[0] * np.exp(-p[1] * T) - DECAY, **made}


def test_a_lines_prediction_is_the_textbooks():
    result = least_squares(line, [0.5, 1])
    (slope, intercept), (squares,), *_ = np.polyfit(T, LINE, 1, full=True)
    error = np.sqrt(squares / 18 * (1 / 20 + (15 - T.mean()) ** 2 / np.sum((T - T.mean()) ** 2)))
    value, reach = intercept + 15 * slope, student.ppf(0.975, 18) * error
    assert list(result.predictions) == ["at_15"]
    found = result.predictions["at_15"]
    assert found.standard_error == pytest.approx(error, rel=1e-4)
    assert found.interval == pytest.approx((value - reach, value + reach), abs=1e-4)
    assert f"{found.value:.3f}" in result.report().partition("Predictions")[2]
    assert "Predictions" in result._repr_html_()


@pytest.mark.parametrize(("sigma", "warns"), [(0.05, False), (2, True)])
def test_after_profiles_only_a_lopsided_fit_warns_that_the_errors_are_linear(sigma, warns):
    def model(p):
        return {"residuals": decay(p)["residuals"] / sigma, "at_15": p[0] * np.exp(-15 * p[1])}

    result = least_squares(model, [1, 1], absolute_sigma=True, intervals="profile")
    assert ("take the model to be linear" in result.report()) == warns


@pytest.mark.parametrize(
    "options",
    [{"scale": "log"}, {"bounds": (0, [9, 0.25])}, {"correlated": True}, {"loss": "huber"}],
    ids=lambda options: next(iter(options)),
)
def test_an_output_that_is_a_variable_has_its_error(options):
    result = least_squares(decay, [2, 0.2], kwargs={"rate": lambda p: p[1]}, **options)
    error = result.predictions["rate"].standard_error
    assert error == pytest.approx(result.standard_errors[1], rel=1e-4)


def test_the_manuals_example_runs():
    exec(blocks("error-bars.md", "python")[1], scope := {})
    assert scope["half_life"].value == pytest.approx(1.38, abs=0.01)


def test_predictions_cost_no_run():
    plain = least_squares(lambda p: line(p)["residuals"], [0.5, 1])
    assert least_squares(line, [0.5, 1]).runs == plain.runs


def test_only_what_the_data_fix_has_an_error():
    def model(p):
        a, b, k, unused = p
        outputs = {"product": a * b, "a": a, "later": a * b * np.exp(-12 * k), "free": k + unused}
        return decay([a * b, k]) | outputs

    found = least_squares(model, [1, 2, 0.2, 1]).predictions
    reduced = least_squares(decay, [2, 0.2], kwargs={"later": lambda p: p[0] * np.exp(-12 * p[1])})
    assert found["product"].standard_error == pytest.approx(reduced.standard_errors[0], rel=0.01)
    assert found["later"].interval == pytest.approx(reduced.predictions["later"].interval, rel=0.01)
    for name in "a", "free":
        assert found[name].reason == predictions.NOT_FIXED
        assert np.isnan([found[name].standard_error, *found[name].interval]).all()


def test_an_output_with_no_usable_slope_says_why():
    random, calls = np.random.default_rng(1), itertools.count()
    outputs = {
        "seconds": lambda p: random.random(),
        "cells": lambda p: 400,
        "coarse": lambda p: round(p[0] + p[1], 4),
        "squares": lambda p: float(np.sum(decay(p)["residuals"] ** 2)),
        "flag": lambda p: True,
        "count": lambda p: next(calls),
    }
    found = least_squares(decay, [2, 0.2], kwargs=outputs).predictions
    assert {name: each.reason for name, each in found.items()} == {
        "seconds": predictions.NO_SLOPE,
        "cells": predictions.UNCHANGED,
        "coarse": predictions.FEW_DIGITS,
        "squares": predictions.NO_SLOPE,
        "count": predictions.FEW_DIGITS,
    }


def test_a_fit_that_has_not_converged_predicts_nothing():
    assert least_squares(line, [0.5, 1], max_evaluations=5).predictions == {}


def test_a_function_that_gains_an_output_is_run_again_only_around_the_answer(tmp_path):
    def bare(p):
        return line(p)["residuals"]

    first = least_squares(bare, [0.5, 1], checkpoint=tmp_path / "fit")
    second = least_squares(line, [0.5, 1], checkpoint=tmp_path / "fit")
    assert list(second.x) == list(first.x)
    assert second.predictions == least_squares(line, [0.5, 1]).predictions
    assert second.runs - first.runs <= 4 + 6  # the test of the stored runs, the answer and probes
    assert least_squares(line, [0.5, 1], checkpoint=tmp_path / "fit").runs == second.runs
