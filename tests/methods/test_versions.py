"""Pins each method's points to its version, and takes jobs through a change of both."""

import hashlib

import numpy as np
import pytest

from nmservice.methods.quadratic import first, method
from nmservice.methods.supervision import supervisor
from nmservice.methods.versions import Part
from nmservice.search.search import SET_BACK
from tests import virtual
from tests.coordinator.rig import Rig
from tests.methods.drive import FIT, job, solve

PINNED = {
    "nelder-mead": ({"method": 1, "supervisor": 1, "check": 2}, "78a64b14b4bb"),
    "scipy": ({"method": 1, "supervisor": 1}, "cc4d1e6136f2"),
    "fminsearch": ({"method": 1, "supervisor": 1}, "cc4d1e6136f2"),
    "box": ({"method": 1, "supervisor": 1, "check": 2}, "ad75768b41e4"),
    "spendley": ({"method": 1, "supervisor": 1, "check": 2}, "596d35195b09"),
    "multidirectional": ({"method": 1, "supervisor": 1, "check": 2}, "335c6dc7d97e"),
    "hooke-jeeves": ({"method": 1, "supervisor": 1, "check": 2}, "009a55c819a1"),
    "grid": ({"method": 1}, "027c469d8d87"),
    "quadratic": ({"method": 2, "supervisor": 1, "check": 2}, "33d8af3df156"),
    "least-squares": (
        {"method": 1, "fallback's method": 2, "fallback's supervisor": 1, "fallback's check": 2},
        "d7609bf37852",
    ),
    "check": ({"method": 1, "supervisor": 1, "check": 2}, "d2209500e24d"),
}
"""The method, its parts' versions, and a digest of its points. CONTRIBUTING.md says more."""
SPEC = {"x0": [1.7, -0.9, 0.6], "bounds": [[-3.1, 2.9]] * 3}


def residuals(x):
    return np.array([x[0] - 0.43, 1.9 * (x[1] - x[0] ** 2 / 3), x[2] * x[0] + 0.71, 0.3 * x[2] + 2])


def digest(name, wobble=0.0):
    """Of three digits of each point, which another processor's rounding does not reach.

    The models' later rounds magnify rounding, so only their first ones count. The check is pinned
    by a search that begins at the minimum of a bowl.
    """

    def f(x):
        row = residuals(x) * (1 + wobble * np.sin(1e6 * x[0]))
        return row if name == "least-squares" else float(row @ row)

    spec = SPEC | {"method": {"preset": name} if name in ("scipy", "fminsearch") else name}
    spec |= {"stop": {"max_evaluations": 32 if name in ("quadratic", "least-squares") else 60}}
    if name == "check":
        spec |= {
            "method": "nelder-mead",
            "stop": {"rules": [{"name": "variance", "absolute": 1e9}]},
        }
    run = solve(f, **spec | (FIT if name == "least-squares" else {}))
    points = np.array(run.points[:60])
    if name == "check":  # its probes lie too close for three digits
        points = np.log10(np.abs(points[4:19] - run.points[4]) + 1e-6)
    text = " ".join(f"{value:.2f}" for value in points.ravel().round(2) + 0.0)
    return job(**spec | (FIT if name == "least-squares" else {})).versions(), _short(text)


def _short(text):
    return hashlib.sha256(text.encode()).hexdigest()[:12]


@pytest.mark.parametrize("name", PINNED)
def test_points_do_not_change_without_the_version(name):
    assert digest(name) == PINNED[name]
    assert digest(name, wobble=1e-14) == PINNED[name]


def change_quadratic(monkeypatch, upgrade):
    monkeypatch.setattr(first, "FIRST", first.FIRST._replace(step=0.3))
    monkeypatch.setattr(method.Quadratic, "version", method.Quadratic.version + 1)
    monkeypatch.setattr(method.Quadratic, "upgrade", upgrade)


def test_a_changed_constant_fails_the_pin(monkeypatch):
    monkeypatch.setattr(first, "FIRST", first.FIRST._replace(step=0.3))
    assert digest("quadratic") != PINNED["quadratic"]


@pytest.mark.parametrize("upgrades", [True, False])
def test_a_job_taken_further_under_a_changed_method_pays_only_for_what_is_new(
    monkeypatch, upgrades
):
    rig = Rig()
    id = rig.submit(virtual.ROSENBROCK | {"method": "quadratic", "stop": {"max_evaluations": 80}})
    before = rig.finish(id).job
    change_quadratic(monkeypatch, lambda _, version, tag, fields: fields if upgrades else None)
    rig.steer("resume", id, rig.jobs.spec(id, {"max_evaluations": 96}))
    after = rig.finish(id).job
    assert 0 < after.progress.runs - before.progress.runs <= 16
    assert after.best.f <= before.best.f
    assert (SET_BACK in after.stop.message) == (not upgrades)


def test_a_new_check_leaves_presets_and_ended_starts_alone(monkeypatch):
    rig, starts = Rig(), {"bounds": [[-2, 2]] * 2, "starts": 2, "stop": {"max_evaluations": 5000}}
    preset, several = rig.submit(virtual.SCIPY_ROSENBROCK), rig.submit(virtual.ROSENBROCK | starts)
    rig.until_runs(preset, 50)
    rig.steer("pause", preset)
    ended = rig.finish(several).job
    monkeypatch.setattr(supervisor, "CHECK", Part(supervisor.CHECK.version + 1))
    rig.steer("resume", preset)
    rig.steer("resume", several, rig.jobs.spec(several, {"max_evaluations": 6000}))
    assert rig.finish(preset).answer == virtual.run(virtual.SCIPY_ROSENBROCK).answer
    assert rig.finish(several).job.progress == ended.progress
