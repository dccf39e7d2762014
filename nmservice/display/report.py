"""A job's result as plain text, with no control character from the job left in it."""

import math
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from itertools import combinations
from typing import Any

from nmservice.display import words
from nmservice.spec.views import Fit, Job
from nmworker.outcomes import clean

VERDICTS = {"target": "Stopped", "cancelled": "Stopped", "error": "Failed"}
"""For the ends at which nobody expects convergence."""
LEAST_CORRELATION = 0.1
MOST_CORRELATIONS = 20
MISFIT = 2
"""Residuals that are this many times their sigma, or as many times smaller, get a remark."""


def report(job: Job, width: int | None = None) -> str:
    """All but the headline. Sentences are wrapped at `width`, if one is given."""
    parts = [
        _verdict(job, width),
        words.table([*words.figures(job), *_better_guess(job)]),
        *(_fit(job, job.fit) if job.fit and job.best else [_best_point(job)]),
        words.section("Outputs", job.best.outputs if job.best else {}),
        _titled("Findings", findings((each.model_dump() for each in job.findings), width)),
    ]
    return "\n\n".join("\n".join(lines) for lines in parts if lines)


def findings(found: Iterable[Mapping[str, Any]], width: int | None = None) -> list[str]:
    texts = (words.one_line(f"{each['kind']}: {each['message']}") for each in found)
    return [line for text in texts for line in _wrapped(text, width, "  ", "    ")]


def _titled(title: str, lines: list[str]) -> list[str]:
    return [title, *lines] if lines else []


def _wrapped(text: str, width: int | None, first: str = "", rest: str = "") -> list[str]:
    if width is None or "\n" in text:
        return [first + text]
    whole = {"break_long_words": False, "break_on_hyphens": False}
    return textwrap.wrap(text, width, initial_indent=first, subsequent_indent=rest, **whole)  # type: ignore[arg-type]


def _verdict(job: Job, width: int | None) -> list[str]:
    if not (stop := job.stop):
        return []
    verdict = "Converged" if stop.converged else VERDICTS.get(stop.reason, "Not converged")
    return _wrapped(f"{verdict} ({words.one_line(stop.reason)}). {clean(stop.message)}", width)


def _better_guess(job: Job) -> list[tuple[str, str]]:
    if not job.best_guess:
        return []
    value = f"{job.best_guess.f:.10g}"
    same = job.best and value == f"{job.best.f:.10g}"
    told = f"{value} in run {job.best_guess.number}, made ahead of the method and never used by it"
    return [] if same else [("Better still", told)]


def _variables(job: Job) -> Iterator[tuple[Mapping[str, Any], float]]:
    if job.best:
        yield from zip(job.spec["variables"], job.best.variables.values(), strict=True)


def _best_point(job: Job) -> list[str]:
    rows = [(each["name"], value, _remark(job, each, value)) for each, value in _variables(job)]
    return _titled("Best point", words.table(rows, "  "))


def _remark(job: Job, variable: Mapping[str, Any], value: float) -> str:
    sides = [side for side in ("lower", "upper") if variable[side] == value]
    if len(sides) == 2 or variable.get("fixed"):
        return "fixed"
    if sides:
        return f"at its {sides[0]} bound"
    kinds = (each.kind for each in job.findings if variable["name"] in each.variables)
    return ", ".join(kind.replace("_", " ") for kind in kinds if kind != "template")


def _fit(job: Job, fit: Fit) -> list[list[str]]:
    header = "", "Value", "Standard error", "95% interval", "Start", ""
    start = job.began_at()
    rows = [
        (
            variable["name"],
            f"{value:.8g}",
            _error(value, fit.standard_errors.get(variable["name"])),
            _interval(fit.intervals.get(variable["name"])),
            f"{start[variable['name']]:.8g}",
            _remark(job, variable, value),
        )
        for variable, value in _variables(job)
    ]
    return [
        _titled("Fit", words.table(_statistics(job, fit), "  ")),
        _titled("Best point", words.table([header, *rows], "  ")),
        _correlations([row[0] for row in rows], fit),
    ]


def _statistics(job: Job, fit: Fit) -> Iterator[tuple[str, str]]:
    assert job.best
    total, loss = job.best.f, job.spec.get("loss") or {"name": "squares"}
    squares, fitted = loss["name"] == "squares", fit.points - fit.degrees_of_freedom
    yield "Method", job.spec["method"]["name"]
    yield "Data points", f"{fit.points:,}"
    yield "Degrees of freedom", f"{fit.degrees_of_freedom:,}"
    if not squares:
        yield "Loss", f"{loss['name']}, scale {loss['scale']:g}"
    yield "Chi-square" if squares else "Sum of the loss", f"{total:.6g}"
    if fit.reduced_chi_square is not None:
        yield "Reduced chi-square" if squares else "Reduced loss", f"{fit.reduced_chi_square:.6g}"
    if squares:
        yield "RMS residual", f"{fit.rmse:.6g}"
    if squares and total > 0:
        # Twice the negative log-likelihood, less a constant.
        deviance = total if fit.sigma == "given" else fit.points * math.log(total / fit.points)
        yield "Akaike criterion", f"{deviance + 2 * fitted:.6g}"
        yield "Bayesian criterion", f"{deviance + math.log(fit.points) * fitted:.6g}"
    if fit.correlations is not None:
        yield "Sigma", _sigma(fit)
    elif job.stop:
        yield "Errors", "none, since they need a fit that least-squares has taken to its end"


def _sigma(fit: Fit) -> str:
    if fit.sigma != "given":
        return "estimated from the residuals"
    ratio = math.sqrt(fit.reduced_chi_square or 1)
    if 1 / MISFIT < ratio < MISFIT:
        return "given"
    doubt = "the errors are too small" if ratio > 1 else "the errors may be too large"
    return f"given, but the residuals are {ratio:.2g} times as large, so {doubt}"


def _error(value: float, error: float | None) -> str:
    if error is None:
        return "-"
    share = f" ({100 * error / abs(value):.2g}%)" if error < abs(value) * 0.995 else ""
    return f"{error:.3g}{share}"


def _interval(limits: Iterable[float] | None) -> str:
    """With as many digits as show its width to two, and at least three."""
    if limits is None:
        return "-"
    low, high = limits
    shares = max(abs(low), abs(high)) / (high - low) if high > low else 1
    digits = min(max(3, math.ceil(math.log10(max(shares, 1))) + 2), 16)
    return f"{low:.{digits}g} to {high:.{digits}g}"


def _correlations(names: list[str], fit: Fit) -> list[str]:
    """The strongest first."""
    matrix = fit.correlations or []
    pairs = [
        (f"{names[i]}, {names[j]}", strength)
        for i, j in combinations(range(len(matrix)), 2)
        if abs(strength := matrix[i][j] or 0) >= LEAST_CORRELATION
    ]
    pairs.sort(key=lambda pair: -abs(pair[1]))
    rows = [(both, f"{strength:+.3f}") for both, strength in pairs[:MOST_CORRELATIONS]]
    more = [f"  and {len(pairs) - len(rows):,} weaker ones"] * (len(pairs) > len(rows))
    return _titled(f"Correlations of {LEAST_CORRELATION} or more", words.table(rows, "  ") + more)
