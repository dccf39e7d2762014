"""Tests `starts: auto`, and the minima that several starts report."""

import math
from functools import cache

import numpy as np
import pytest
from pydantic import ValidationError

import nmservice
from nmservice import plots
from nmservice.display.report import report
from nmservice.search.multistart.box import Box
from nmservice.spec.job import JobSpec
from tests import virtual
from tests.coordinator.rig import Rig
from tests.manual import ROOT

WELLS = {
    "x0": [0.9],
    "bounds": [[-3, 3]],
    "objective": "(x1^2 - 1)^2 * (x1 - 2)^2 + 0.3 * x1",
    "starts": "auto",
}
"""The start is in the middle one of three wells. The deepest is near -1."""
T = np.linspace(0, 6, 30)
WOBBLE = 0.05 * np.sin(37 * T * T)


def wells(x):
    return (x[0] ** 2 - 1) ** 2 * (x[0] - 2) ** 2 + 0.3 * x[0]


def tone(x):
    return (np.sin(x[0] * T) - np.sin(7 * T) + WOBBLE) / 0.05


def auto(function, x0=(0.9,), bounds=((-3, 3),), **options):
    return nmservice.minimize(function, x0, bounds=bounds, starts="auto", **options)


def kinds(result):
    return [finding["kind"] for finding in result.findings]


@cache
def plain():
    return virtual.run(WELLS)


def test_it_finds_the_deepest_well_lists_the_others_and_gives_its_evidence():
    job = plain().job
    assert job.spec["method"]["name"] == "quadratic"
    assert job.spec["stop"]["max_evaluations"] == 1000 > job.progress.evaluations
    assert job.stop.converged and job.starts[0].x0 == [0.9]
    assert [round(each.x[0]) for each in job.minima] == [-1, 1, 2]
    assert job.minima[0].f == job.best.f and all(each.converged for each in job.minima)
    assert f"found by {job.minima[0].found} of {len(job.starts)} starts" in job.stop.message
    assert "unlikely" in job.stop.message and "global" not in job.stop.message
    assert job.findings == []
    text = report(job)
    assert "Minima" in text and f"The starts reached {job.best.f:.4g}" in text
    assert "stopped on their way" in text


def test_workers_a_crash_and_a_larger_budget_lead_to_the_same_answer():
    rig = Rig(workers=8, spread=1)
    job = rig.submit(WELLS | {"stop": {"max_evaluations": 120}})
    rig.until_runs(job, 40)
    rig.crash()
    short = rig.finish(job).job
    assert short.stop.converged and "A larger budget" in short.stop.message
    assert short.progress.evaluations <= 120
    rig.steer("resume", job, JobSpec.model_validate(WELLS))
    resumed = rig.finish(job)
    assert resumed.answer == plain().answer
    assert len({tuple(run.x) for run in resumed.evaluations}) == len(resumed.evaluations)


def test_an_upgrade_goes_on_from_the_best_point(monkeypatch):
    rig = Rig()
    job = rig.submit(WELLS)
    rig.until_runs(job, 80)
    rig.steer("pause", job)
    rig.step(3)
    before = rig.jobs.get(job)
    for module in "checkpoint_format", "portfolio":
        monkeypatch.setattr(f"nmservice.search.{module}.PORTFOLIO_VERSION", 2)
    monkeypatch.setattr(Box, "draw", lambda box: box.random.uniform(-3, 3, 1))
    rig.crash()
    rig.steer("resume", job)
    after = rig.finish(job).job
    assert after.starts[0].x0 == before.best.x and after.best.f <= before.best.f
    assert after.stop.converged and "went on from its best point" in after.stop.message


def test_rounds_are_full_and_an_asynchronous_job_waits_for_no_slow_run():
    def seconds(**method):
        spec = WELLS | {"method": {"name": "quadratic", "batch": 16, **method}}
        result = virtual.run(spec, workers=16, spread=1)
        assert result.job.best.x == pytest.approx(plain().job.best.x, abs=1e-3)
        assert max(run.slot for run in result.evaluations) == 15
        return result.job.timing.seconds / result.job.progress.runs

    assert seconds(asynchronous=True) < 0.7 * seconds()


def test_a_fit_leaves_the_wrong_frequency_and_a_single_search_suggests_that():
    options = {"bounds": (0.5, 10), "absolute_sigma": True}
    single = nmservice.least_squares(tone, [2], **options)
    (misfit,) = [each for each in single.findings if each["kind"] == "misfit"]
    assert "starts: auto" in misfit["message"] and "minima" not in single
    result = nmservice.least_squares(tone, [2], starts="auto", batch=4, **options)
    assert result.x == pytest.approx([7], abs=0.02) and result.success
    assert len(result.minima) > 2 and "several_minima" not in kinds(result)
    assert np.isfinite(result.standard_errors).all()
    drawn = plots.figure(result._past.samples(), "starts")["data"]
    assert sum(len(trace["y"]) for trace in drawn) == len(result.starts)


def test_failures_a_constraint_an_integer_and_a_log_scale():
    def model(x):
        if x[0] > 0:
            raise ValueError("no convergence")
        return wells(x) + (x[1] - 4.3) ** 2 + math.log(x[2] / 1e-3) ** 2

    result = auto(
        model,
        [2, 1, 1],
        [(-3, 3), (0, 9), (1e-6, 10)],
        integrality=[0, 1, 0],
        scale=["linear", "linear", "log"],
        constraints={"type": "ineq", "fun": lambda x: 3 - x[1]},
        maxfev=400,
    )
    assert result.success and result.x == pytest.approx([-1.004, 3, 1e-3], rel=2e-3)


def test_a_noisy_answer_is_the_mean_of_fresh_runs():
    def noisy(x, seed):
        return wells(x) + 0.01 * np.random.default_rng([seed, hash(x[0]) % 2**32]).normal()

    result = auto(noisy, noise="random", maxfev=250)
    assert result.x == pytest.approx([-1], abs=0.05) and result.nfev <= 250
    assert 0 < result.standard_error < 0.01 and result.minima[0].f == result.fun


def test_cases_and_a_simplex_on_workers_go_on_from_a_checkpoint(tmp_path):
    def tilted(x, tilt):
        return wells(x) + tilt * x[0]

    options = {"cases": {"a": {"tilt": 0.1}, "b": {"tilt": -0.1}}, "method": "nelder-mead"}
    options |= {"maxfev": 150, "checkpoint": tmp_path / "runs.db", "workers": map}
    first, again = auto(tilted, **options), auto(tilted, **options)
    assert first.success and first.fun == pytest.approx(2 * plain().job.best.f)
    assert (again.fun, again.runs, len(again.starts)) == (first.fun, first.runs, len(first.starts))


def test_what_the_leader_leaves_of_the_reserve_goes_to_its_rivals():
    result = auto(wells, maxfev=150, batch=1)
    assert "A larger budget" in result.message
    assert [each.converged for each in result.minima[:2]] == [True, True]


def test_a_target_ends_it_at_once():
    result = auto(wells, target=0)
    assert result.reason == "target" and result.evaluations[-1]["f"] == result.fun <= 0
    assert result.minima[0].f == result.fun


@pytest.mark.parametrize("budget", [1, 5, 30])
def test_a_small_budget_is_kept(budget):
    result = auto(wells, maxfev=budget)
    assert result.nfev <= budget and result.fun == min(row["f"] for row in result.evaluations)


def test_it_ends_in_a_box_of_a_few_integers():
    result = auto(wells, [1], integrality=[1])
    assert result.x.tolist() == [-1] and result.runs == 7


def test_it_gives_up_when_every_run_fails():
    job = virtual.run(WELLS | {"objective": "log(-5 - x1)"}, workers=8).job
    assert job.status == "failed" and job.progress.evaluations < 120 and job.minima == []


def test_it_builds_on_reused_runs_and_still_tries_the_given_start():
    first = nmservice.minimize(wells, [-2], bounds=[(-3, 3)], method="quadratic")
    result = auto(wells, reuse=first, maxfev=100)
    assert [start.x0[0] for start in result.starts[:2]] == pytest.approx([first.x[0], 0.9])


def test_the_trend_of_the_minima_points_to_the_bottom_of_the_bowl():
    problem = JobSpec.model_validate(WELLS | {"x0": [0] * 3, "bounds": [[-5, 5]] * 3}).problem()
    box, minima = Box(problem, problem.spaces()[0]), np.random.default_rng(0).uniform(-5, 5, (8, 3))
    bowl = np.square(minima - [1, 2, -3]).sum(axis=1)
    assert box.trend(minima, bowl) == pytest.approx([1, 2, -3])
    assert box.trend(minima, -bowl) is None


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": [[-3, None]]}, "a lower and an upper bound"),
        ({"method": "grid"}, "covers the box"),
        ({"starts": "many"}, "from 1 to 1000, or auto"),
    ],
)
def test_what_it_refuses(changes, message):
    with pytest.raises(ValidationError, match=message):
        JobSpec.model_validate(WELLS | changes)


def test_fixed_starts_report_equal_minima_apart_and_warn():
    def twins(x):
        return (x[0] ** 2 - 1) ** 2 + (x[1] - 1) ** 2

    result = nmservice.minimize(twins, [2, 0], bounds=[(-3, 3)] * 2, starts=6)
    assert sorted(round(each.x[0]) for each in result.minima) == [-1, 1]
    assert sum(each.found for each in result.minima) == 6
    assert [(each["kind"], each["variables"]) for each in result.findings] == [
        ("several_minima", ["x1"])
    ]


def test_points_along_a_curved_valley_are_one_minimum():
    ring = nmservice.minimize(lambda x: (x @ x - 1) ** 2, [2, 0], bounds=[(-3, 3)] * 2, starts=4)
    product = nmservice.least_squares(
        lambda x: (x[0] * x[1] - 2) * T + WOBBLE, [1, 1], bounds=(0.5, 4), starts=4
    )
    for result in ring, product:
        assert np.ptp([start.x for start in result.starts], axis=0).min() > 0.2
        assert [each.found for each in result.minima] == [4]
        assert "several_minima" not in kinds(result)


def test_a_valley_or_a_variable_with_no_effect_does_not_prolong_the_exploration():
    ring = auto(lambda x: (x @ x - 1) ** 2, [2, 0], [(-3, 3)] * 2)
    idle = auto(lambda x: (x[0] - 1) ** 2 + 1, [2, 0], [(-3, 3)] * 2)
    assert len(ring.minima) == len(idle.minima) == 1
    assert len(idle.starts) < 25 and "unlikely" in idle.message


def test_limits_that_runs_return_may_leave_islands_or_nothing():
    def islands(x, radius):
        return {"f": x[0], "constraints": [radius - abs(abs(x[0]) - 2)]}

    result = auto(islands, [2], args=(0.1,))
    assert result.success and [each.f for each in result.minima] == pytest.approx([-2.1, 1.9])
    result = auto(islands, [2], args=(-0.1,), maxfev=120)
    assert (result.reason, result.minima) == ("max_evaluations", [])
    assert result.message.endswith(f"finite value was found in {len(result.starts)} starts.")


@pytest.mark.parametrize("loss", ["absolute", "worst"])
def test_a_loss_with_kinks_warns_of_a_minimum_that_is_within_a_hundredth(loss):
    def residuals(x):
        return np.array([x[0] ** 2 - 1.5, x[0] ** 2 - 1, x[0] ** 2 - 0.5]) * (1 + x[0] / 1000)

    result = nmservice.least_squares(residuals, [2], bounds=(-3, 3), starts="auto", loss=loss)
    assert [each.x[0] for each in result.minima] == pytest.approx([-1, 1], abs=1e-4)
    assert "several_minima" in kinds(result)


@pytest.mark.slow
def test_the_thin_film_example_finds_its_layers(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples/thin-film")
    from film import TRUTH, reflectance

    spec = nmservice.spec.jobfile.load(ROOT / "examples/thin-film/job.yaml")
    measured = JobSpec.model_validate(spec).measured[0].y
    spec |= {"objective": {"function": "film:misfit", "returns": "residuals"}, "files": {}}
    job = virtual.run(spec, lambda x: reflectance(x)["reflectance"] - measured, workers=8).job
    assert job.stop.converged and job.best.x == pytest.approx(TRUTH, rel=0.01)


def test_searches_along_one_curved_valley_meet_each_others_trails():
    def valley(x):
        return float(np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))

    result = auto(valley, [-0.8] * 3, [(-2, 2)] * 3, batch=32)
    assert result.success and result.fun < 1e-6
    assert len(result.starts) < 30 and len(result.minima) == 1


def test_the_leader_looks_closer_and_soon_finds_the_bottom_of_fine_ripples():
    def ripples(x):
        return float(np.sum(x**2 + 0.3 * (1 - np.cos(12 * x))))

    stop = {"target": 1e-3, "max_evaluations": 1000}
    found = [auto(ripples, [2, -3, 1], [(-4, 5)] * 3, seed=seed, stop=stop) for seed in range(5)]
    assert {each.reason for each in found} == {"target"}
    assert np.median([each.nfev for each in found]) < 350
