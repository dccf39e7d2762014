"""What `asynchronous` gains when runs take unequal times. Time is simulated, in usual run-times.

Each figure is the geometric mean of the time to the target, over the problems that every setting
solves. Unequal durations are log-normal with a deviation of 0.6. A hang lasts 20 run-times.
"""

import argparse
import math
import time
from typing import Any

import numpy as np

from benchmarks.jobs import Case, fit_cases, mean, run, smooth_cases
from nmservice import minimize

LIMIT = 400
RUN_SECONDS = 0.5
POOLS: dict[str, dict[str, Any]] = {
    "equal": {},
    "unequal": {"spread": 0.6},
    "unequal, 1 in 30 hangs": {"spread": 0.6, "hangs": 1 / 30},
}


def seconds(case: Case, workers: int, asynchronous: bool, seed: int, pool: dict[str, Any]) -> float:
    name = "least-squares" if case.fit else "quadratic"
    method = {"name": name, "batch": workers, "asynchronous": asynchronous}
    spec = case.spec(method=method, seed=seed, stop={"target": case.target, "max_seconds": LIMIT})
    job = run(spec, case.function, workers, seed=seed, **pool)
    return job.timing.seconds if job.stop and job.stop.reason == "target" else math.inf


def compare(cases: list[Case], workers: int, seeds: int) -> None:
    settings = [(name, asynchronous) for name in POOLS for asynchronous in (False, True)]
    rows = [
        [seconds(case, workers, on, seed, POOLS[name]) for name, on in settings]
        for number, case in enumerate(cases)
        for seed in range(number * seeds, (number + 1) * seeds)
    ]
    # A job that waits for every hang may run out of time, and then counts as taking all of it.
    solved = [
        [min(each, LIMIT) for each in row] for row in rows if max(*row[:4], row[5]) < math.inf
    ]
    times = [mean(column) for column in zip(*solved, strict=True)]
    print(f"  {workers} workers, {len(solved)} of {len(rows)} solved: waiting, asynchronous, gain")
    for name, waiting, going in zip(POOLS, times[::2], times[1::2], strict=True):
        print(f"    {name:24}{waiting:7.1f}{going:7.1f}{waiting / going:7.2f}", flush=True)


def on_the_clock(case: Case, asynchronous: bool, seed: int) -> float:
    """Seconds to the target on 8 real processes, whose runs sleep for unequal times."""

    def slow(x: np.ndarray) -> Any:
        luck = np.random.default_rng([seed, *x.view(np.uint32)])
        time.sleep(RUN_SECONDS * luck.lognormal(0, POOLS["unequal"]["spread"]))
        return case.function(x)

    method = {"name": "quadratic", "asynchronous": asynchronous}
    began = time.perf_counter()
    result = minimize(slow, case.start, method=method, target=case.target, workers=8, seed=seed)
    assert result.reason == "target"
    return time.perf_counter() - began


def confirm(seeds: int) -> None:
    case = smooth_cases()[0]
    waiting, going = (mean(on_the_clock(case, on, s) for s in range(seeds)) for on in (False, True))
    times = f"{waiting:.1f} s waiting, {going:.1f} s asynchronous, gain {waiting / going:.2f}"
    print(f"quadratic on the real clock, {case.name}: {times}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="every 6th problem, and one seed")
    parser.add_argument("--only", choices=["quadratic", "least-squares", "clock"])
    options = parser.parse_args()
    for name, load, seeds in ("quadratic", smooth_cases, 1), ("least-squares", fit_cases, 2):
        if options.only in (None, name):
            print(name)
            for workers in 8, 32:
                compare(
                    load()[:: 6 if options.quick else 1], workers, 1 if options.quick else seeds
                )
    if options.only in (None, "clock"):
        confirm(1 if options.quick else 4)


if __name__ == "__main__":
    main()
