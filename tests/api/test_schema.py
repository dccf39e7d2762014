"""Schemathesis: no request gives a 500, and no response breaks the OpenAPI description."""

import pytest
import schemathesis
from hypothesis import Phase, given, settings
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi import checks

CHECKS = [
    not_a_server_error,
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_schema_conformance,
]
FINISHED = {"x0": [1, 2], "objective": "x1^2 + sqrt(x2)", "stop": {"max_evaluations": 20}}
EXTERNAL = {"x0": [1], "objective": {"type": "external"}}


@pytest.mark.parametrize("examples", [6, pytest.param(150, marks=pytest.mark.slow)])
@pytest.mark.parametrize("mode", schemathesis.GenerationMode)
def test_no_request_breaks_the_service(api, mode, examples):
    finished, statuses = api.run(FINISHED)["id"], set()
    api.pool.start = lambda order, task: None  # so that no made-up command is ever run
    description = schemathesis.openapi.from_url(f"{api.url}/openapi.json")

    def job_for(case):
        if case.method == "GET":
            return finished
        return api.submit(EXTERNAL)

    def call(case):
        if case.path_parameters and len(str(case.path_parameters["id"])) != 1:
            case.path_parameters["id"] = job_for(case)
        headers = {"Authorization": f"Bearer {api.token}"}
        statuses.add(case.call_and_validate(headers=headers, checks=CHECKS).status_code)

    for result in description.get_all_operations():
        operation = result.ok()
        if mode.is_positive or operation.body or list(operation.iter_parameters()):
            cases = operation.as_strategy(generation_mode=mode)
            settings(max_examples=examples, phases=[Phase.generate])(given(cases)(call))()
    assert statuses >= {200, 422}
