"""This module says which minima a job's starts have found, and what that shows."""

from collections import Counter
from collections.abc import Iterator, Sequence

from nmservice.search.multistart.minima import LocalMinimum, distinct_minima, level_of
from nmservice.search.multistart.policy import AutoStarts
from nmservice.search.search import Search
from nmservice.spec.views import Job
from nmservice.summary.format import count, listed, number
from nmservice.summary.parts import Note, Section
from nmservice.summary.variables import is_fixed
from nmservice.uncertainty.statistics import FitStatistics

MOST_ROWS, MOST_COLUMNS, MOST_VALUES = 5, 4, 20
CHI_SQUARE_95 = 3.84
"""A fit that is worse by less than this in chi-square lies within the 95% intervals."""
AS_GOOD = 0.01
"""For any other job, a value is about as good as the best within this share of it."""


def minima_of(search: Search, fit: FitStatistics | None) -> list[LocalMinimum] | None:
    """Give the distinct minima of a job with several starts, and None for any other."""
    variance = fit.unit if fit else 0.0
    for policy in search.policies:
        if isinstance(policy, AutoStarts) and search.portfolio:
            return policy.minima(search.portfolio, variance)
    if len(search.fixed) == 1:
        return None
    ends = {driver: 1 for driver in search.drivers if driver.stop}
    return distinct_minima(ends, search.leader, variance)


def several_minima(
    search: Search, names: Sequence[str], fit: FitStatistics | None
) -> Iterator[Note]:
    """Warn of other minima that are far from the answer, and about as good."""
    if search.stop is None or not (minima := minima_of(search, fit)):
        return
    best, problem = minima[0], search.problem
    unit = fit.unit if fit else 0.0
    margin = CHI_SQUARE_95 * unit if unit else AS_GOOD * abs(best.f)
    limit = best.f + margin + level_of(best, 0.0)
    rivals = [each for each in minima[1:] if each.f <= limit and best.differs_in(each).any()]
    if not rivals:
        return
    rival, free = rivals[0], problem.free[best.differs_in(rivals[0])]
    assert rival.driver.best
    place = listed([f"{names[at]} = {number(rival.driver.best.key.x[at], 4)}" for at in free])
    subject = "Another minimum is"
    if len(rivals) > 1:
        subject = f"{len(rivals)} other minima are"
    consequence = "Choose among them on other grounds, or set bounds that leave only one."
    if unit:
        consequence = (
            "The data do not choose, and the error bars hold only near the answer. "
            "Add measurements that tell them apart, or set bounds that leave only one."
        )
    message = (
        f"{subject} about as good as the answer: f is {number(problem.sign * rival.f)} at {place}, "
        f"against {number(problem.sign * best.f)}. {consequence}"
    )
    yield "several_minima", [names[at] for at in free], message


def with_advice(notes: Sequence[Note], search: Search) -> list[Note]:
    """Add to the first `misfit` of a single search that it may be at the wrong minimum."""
    notes, kinds = list(notes), [kind for kind, *_ in notes]
    if len(search.fixed) == 1 and "misfit" in kinds:
        kind, variables, message = notes[at := kinds.index("misfit")]
        advice = "A better minimum may also lie elsewhere: `starts: auto` looks within the bounds."
        notes[at] = kind, variables, f"{message} {advice}"
    return notes


def minima_section(job: Job) -> Section:
    """List the best minima with their first variables, and then the values of all starts."""
    minima = job.minima or []
    names = [each["name"] for each in job.spec["variables"] if not is_fixed(each)][:MOST_COLUMNS]
    rows = [
        [
            str(place),
            number(minimum.f),
            count(minimum.found, "start"),
            "yes" if minimum.converged else "no",
            *(number(minimum.variables[name], 5) for name in names),
        ]
        for place, minimum in enumerate(minima[:MOST_ROWS], 1)
    ]
    note = f"There are {len(minima) - MOST_ROWS} more. " if len(minima) > MOST_ROWS else ""
    columns = ["Value", "Found by", "Converged", *names]
    return Section("Minima", rows, columns, note + _values_of_starts(job))


def _values_of_starts(job: Job) -> str:
    """Give each start's best value in order. Those that look the same are counted together."""
    values = [start.f for start in job.starts or [] if start.f is not None]
    values.sort(reverse=job.spec["goal"] == "maximize")
    times = Counter(number(f, 4) for f in values)
    items = [text if n == 1 else f"{text} ({n} times)" for text, n in times.items()]
    if rest := sum(list(times.values())[MOST_VALUES:]):
        items[MOST_VALUES:] = [f"and {rest} worse"]
    stopped = " Some were stopped on their way." if job.spec["starts"] == "auto" else ""
    return f"The starts reached {', '.join(items)}.{stopped}" if items else ""
