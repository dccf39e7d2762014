import numpy as np
import pytest
from numpy.testing import assert_allclose

from nmservice.methods.feasible import project
from nmservice.numerics.distance import least_distance
from tests.methods.drive import job


@pytest.mark.parametrize("seed", range(30))
def test_least_distance_meets_the_conditions_of_optimality(seed):
    random = np.random.default_rng(seed)
    normals = random.normal(size=(9, 4)) * 10 ** random.uniform(-3, 3, (9, 1))
    needs = normals @ random.normal(size=4) - random.random(9) * (random.random(9) < 0.7)
    u, multipliers = least_distance(normals, needs)
    slack = normals @ u - needs
    assert slack.min() > -1e-8
    assert multipliers.min() >= 0
    assert_allclose([*(multipliers @ normals), multipliers @ slack], [*u, 0], atol=1e-8)


def test_contradictions_have_no_solution():
    assert least_distance(np.array([[1.0], [-1.0]]), np.ones(2)) is None
    assert least_distance(np.array([[np.nan]]), np.ones(1)) is None


def test_projection_lands_just_inside_a_constraint_and_a_bound():
    given = job([0, 0], bounds=[[None, 0.6], None], constraints=["x1^2 + x2^2 <= 1"])
    space = given.problem().spaces()[0]
    x = project(space, np.array([0.9, 0.81]), np.ones(2))
    assert space.feasible(x)
    assert_allclose(x, [0.6, 0.8], atol=0.01)
    assert x @ x > 1 - 1e-6
