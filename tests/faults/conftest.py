import itertools

import pytest

from tests.faults.trials import Trial, unbroken_result


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    return unbroken_result(tmp_path_factory.mktemp("unbroken"))


@pytest.fixture
def submit_trial(tmp_path, unbroken):
    folders = (tmp_path / f"trial-{number}" for number in itertools.count())
    return lambda api: Trial(next(folders), api, unbroken)
