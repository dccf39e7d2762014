"""A job in words. All that comes from here is free of control characters."""

from nmservice.spec.views import Job
from nmworker.outcomes import clean


def one_line(text: object) -> str:
    return " ".join(clean(str(text)).replace("\t", " ").splitlines())


def duration(seconds: float) -> str:
    if seconds < 59.95:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def headline(job: Job) -> str:
    return one_line(f"{job.name} ({job.id})" if job.name else f"Job {job.id}") + f": {job.status}"


def figures(job: Job) -> list[tuple[str, str]]:
    """Labels and their texts, ending with the best value."""
    progress, timing = job.progress, job.timing
    budget = job.spec["stop"].get("max_evaluations")
    evaluations = f"{progress.evaluations:,}" + (f" of at most {budget:,}" if budget else "")
    failed = f", {progress.failed:,} failed" if progress.failed else ""
    restarts = f", {count(progress.restarts, 'restart')}" if progress.restarts else ""
    # Where runs are too quick to gain from workers, the figure measures only the overhead.
    speedup = f", speed-up {timing.speedup:.1f}" if (timing.speedup or 0) >= 1.05 else ""
    return [
        *([("Waiting", one_line(job.waiting))] if job.waiting else []),
        ("Evaluations", f"{evaluations}{failed} ({count(progress.runs, 'run')})"),
        ("Iterations", f"{progress.iterations:,}{restarts}"),
        ("Time", duration(timing.seconds) + speedup),
        ("Best value", f"{job.best.f:.10g}" if job.best else "none"),
    ]


def progress_line(job: Job) -> str:
    progress = job.progress
    parts = [
        count(progress.evaluations, "evaluation"),
        f"{progress.failed:,} failed" if progress.failed else "",
        f"best {job.best.f:.10g}" if job.best else "",
        one_line(job.waiting or ""),
    ]
    return f"{duration(job.timing.seconds):>11}  {job.status:9} {', '.join(filter(None, parts))}"
