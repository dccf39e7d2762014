"""`least-squares` beside SciPy's `least_squares`, tranquilo and DFO-LS, in rounds of runs.

The method was tuned on Moré and Wild's problems and on the regressions, never on the calibrations.
SciPy is given the best of several steps for its differences. Time is simulated.
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from benchmarks import fitting
from benchmarks.calibrations import calibrations
from benchmarks.fitting import Case, Meter, Over, Solver, dfo_ls, ours, rounds_needed, scipy_trf
from benchmarks.regressions import regressions
from nmservice.scoring.scorer import with_residuals

WORKERS = 8
STEPS = 1.5e-8, 1e-4, 1e-3, 1e-2
LIMIT, SERIAL_LIMIT = 100, 600
"""Rounds. A failure counts as twice this many in a mean."""


def mean(rounds: Sequence[float], limit: int = LIMIT) -> float:
    return float(np.exp(np.mean(np.log(np.minimum(rounds, 2 * limit)))))


def needed(solver: Solver, cases: Sequence[Case], workers: int, limit: int = LIMIT) -> list[float]:
    return [rounds_needed(solver, case, workers, limit) for case in cases]


def best_scipy(cases: Sequence[Case]) -> list[float]:
    return min((needed(partial(scipy_trf, step=step), cases, WORKERS) for step in STEPS), key=mean)


def line(name: str, rounds: Sequence[float], limit: int = LIMIT) -> None:
    counts = "".join(f"{sum(each <= most for each in rounds):8}" for most in (10, 25, limit))
    print(f"  {name:28}{counts}{mean(rounds, limit):8.1f}", flush=True)


def compare(title: str, cases: Sequence[Case], serial: bool = True) -> None:
    print(f"{title}: of {len(cases)}, solved within 10, 25 and all rounds; mean rounds")
    line("least-squares, 8 workers", needed(ours, cases, WORKERS))
    line("SciPy, 8 workers", best_scipy(cases))
    line("tranquilo, 8 workers", needed(fitting.tranquilo, cases, WORKERS))
    for name, solver in [("least-squares, batch 1", ours), ("DFO-LS, serial", dfo_ls)] * serial:
        line(name, needed(solver, cases, 1, SERIAL_LIMIT), SERIAL_LIMIT)


def seeds(every: int) -> None:
    cases = fitting.more_wild()[::every]
    print(f"Moré-Wild, smooth, with other seeds for the method's samples: of {len(cases)}")
    for seed in range(1, 7):
        line(f"seed {seed}", needed(partial(ours, seed=seed), cases, WORKERS))


def more_wild(every: int) -> None:
    for flavour in fitting.FLAVOURS:
        cases = fitting.more_wild(flavour)[::every]
        compare(f"Moré-Wild, {flavour}", cases, serial=flavour == "smooth")


def far_starts(every: int) -> None:
    for title, seeds in ("NIST's starts", [0]), ("random starts", [1, 2]):
        made = [one for seed in seeds for one in regressions(seed)][::every]
        cases = [Case(one.name, one.residuals, one.start, one.solved) for one in made]
        compare(f"Regressions to four digits, {title}", cases, serial=False)


def calibrate(every: int) -> None:
    cases = [fitting.calibration(one) for seed in (0, 1) for one in calibrations(seed)][::every]
    compare("Calibrations", cases)
    ended, after, checking, converged = [], [], [], 0
    for case in cases:
        meter = Meter(case, WORKERS, LIMIT, to_the_end=True)
        with suppress(Over):
            stop = ours(meter, case.start).stop
            converged += bool(stop and stop.converged and meter.reached < math.inf)
        ended.append(meter.rounds)
        checking.append(meter.checking)
        after.append(meter.rounds - min(meter.reached, meter.rounds))
    print(f"  {converged} converged at the minimum, in {mean(ended):.1f} rounds to the end.")
    print(f"  That is {np.mean(after):.1f} rounds after reaching it, on average.")
    print(f"  A job's checks take {np.mean(checking):.2f} rounds in all.")


def planning(every: int) -> None:
    random, size, count = np.random.default_rng(0), 50, 10_000
    weights, truth = random.normal(size=(count, size)) / size**0.5, random.uniform(1, 2, size)
    data = np.sinh(weights @ truth / 3) + 0.01 * random.normal(size=count)
    search, times = fitting.job(np.full(size, 1.0)).search(), list[float]()
    while search.stop is None and len(times) < 200 // every:
        began = time.perf_counter()
        search.advance()
        times.append(time.perf_counter() - began)
        for key in list(search.needed()):
            residuals = np.sinh(weights @ key.x / 3) - data
            value = search.problem.value(float(residuals @ residuals))
            search.known[key] = with_residuals(value, residuals.tobytes())
    spent = f"{np.median(times):.2f} s, and at most {max(times):.2f} s"
    print(f"With {size} parameters and {count:,} residuals, planning a round takes {spent}.")


PARTS: dict[str, Callable[[int], None]] = {
    "more-wild": more_wild,
    "seeds": seeds,
    "regressions": far_starts,
    "calibrations": calibrate,
    "planning": planning,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="every 9th problem")
    parser.add_argument("--only", nargs="+", choices=PARTS, help="run only these")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.only or PARTS:
        PARTS[name](9 if options.quick else 1)


if __name__ == "__main__":
    main()
