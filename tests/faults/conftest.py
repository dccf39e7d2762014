import itertools

import pytest

from tests import services
from tests.faults.trials import EXPRESSION, SEARCH, Trial, result


@pytest.fixture(scope="package")
def unbroken(tmp_path_factory):
    with services.service(tmp_path_factory.mktemp("unbroken") / "db") as api:
        return result(api, api.submit(SEARCH | {"objective": EXPRESSION}))


@pytest.fixture
def submit_trial(tmp_path, unbroken):
    folders = (tmp_path / f"trial-{number}" for number in itertools.count())
    return lambda api: Trial(next(folders), api, unbroken)
