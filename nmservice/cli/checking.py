"""`nmservice check`: a job's start point, run once on this machine and shown in full."""

import shlex
from dataclasses import asdict
from pathlib import Path

from nmservice.cli import exits, jobfiles, show
from nmservice.client.words import count, one_line
from nmservice.spec.job import JobSpec
from nmservice.spec.views import named
from nmworker import check as worker
from nmworker.expression import parse_constraint

MOST_LINES = 200
"""Of a rendered input. `--json` has them all."""
TAIL_LINES = 20


def check(file: Path, as_json: bool) -> int:
    _, spec = jobfiles.load(file)
    problem = spec.problem()
    x = problem.to_user(problem.spaces(seed=spec.seed)[0].start).tolist()
    stored = spec.stored()
    variables = named(stored["variables"], x)
    if not as_json:
        about = f"{count(len(x), 'variable')}, method {spec.method.name}"
        print(one_line(f"{file} is valid: {about}, {spec.objective.type} objective"), flush=True)
        show.section("Start point", variables)
    obstacle = _obstacle(spec, x)
    report = None if obstacle else worker.check(spec.task("check"), x)
    if as_json:
        start = {"spec": stored, "x": x, "variables": variables, "not_run": obstacle}
        show.as_json(start | _fields(report))
    elif report:
        _show(report)
    else:
        print(f"\nThe start point was not run: {one_line(obstacle)}.")
    if report and report.unused:
        names = ", ".join(report.unused)
        exits.note(f"the command is never given {names}; is a {{{{placeholder}}}} missing?")
    if report and report.outcome.status != "ok":
        jobfiles.point_out_unsent(file, stored)
        return exits.FAILED
    return exits.OK


def _obstacle(spec: JobSpec, x: list[float]) -> str | None:
    """Why the service would not run this point either."""
    if spec.objective.type == "external":
        return "the objective is external"
    for text in spec.constraints:
        if not parse_constraint(text, spec.names)(x) >= 0:
            return f"it breaks the constraint {text}, so the search must first find a feasible one"
    return None


def _fields(report: worker.Report | None) -> dict[str, object]:
    fields = asdict(report) if report else {}
    fields |= fields.pop("outcome", {})
    fields.pop("folder", None)
    return fields


def _show(report: worker.Report) -> None:
    outcome = report.outcome
    show.section("Command", shlex.join(report.command))
    for name, text in report.inputs.items():
        lines = text.splitlines()
        rest = [f"... and {count(len(lines) - MOST_LINES, 'line')} more, which --json shows"]
        kept = lines if len(lines) <= MOST_LINES else lines[:MOST_LINES] + rest
        show.section(f"Input: {name}", "\n".join(kept))
    if outcome.status != "ok":
        show.section("The run failed", outcome.error or "")
        return
    for name, text in ("stdout", report.stdout), ("stderr", report.stderr):
        show.section(f"End of {name}", "\n".join(text.strip("\n").splitlines()[-TAIL_LINES:]))
    show.section("Outputs", outcome.outputs)
    margins = {
        str(number): f"{'met, with a margin of' if margin >= 0 else 'broken by'} {abs(margin):.6g}"
        for number, margin in enumerate(outcome.constraints, 1)
    }
    show.section("Constraints", margins)
    print(f"\nValue: {outcome.f!r}, in {outcome.seconds:.3g} s")
