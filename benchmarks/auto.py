"""`method: auto` on 1 to 128 workers, beside the best peer at each size. Time is simulated.

Ours is timed to the end of the job, with its check. A peer is timed only to its first good value,
since it cannot tell when it has one. Figures are geometric means of rounds, and a failure to reach
the minimum counts as twice the limit. The rough problems have ripples or kinks at their minima.
"""

import argparse
import math
import warnings
from functools import partial

from benchmarks import fits, fitting, peers
from benchmarks.calibrations import calibrations
from benchmarks.jobs import Case, fit_cases, is_rough, run_in, smooth_cases, smooth_problems
from nmservice.store.store import Store

WORKERS = 1, 8, 32, 128
Rounds = dict[str, list[float]]


def limit(workers: int) -> int:
    return 5000 if workers == 1 else 1000


def ours(case: Case, workers: int) -> tuple[float, float]:
    """Rounds to the minimum, and to the end."""
    stop = {"max_seconds": limit(workers), "max_evaluations": 10**6}
    spec = case.spec(method="auto", stop=stop, evaluation={})
    with Store() as store:
        job = run_in(store, spec, case.function, workers)
        found = store.samples.best_values(job.id).improvements
    reached = min((each.seconds for each in found if each.f <= case.target), default=math.inf)
    right = reached < math.inf and job.stop and job.stop.reason != "max_seconds"
    return reached, job.timing.seconds if right else math.inf


def smooth_peers(workers: int, names: set[str]) -> Rounds:
    solvers = {"BOBYQA": peers.bobyqa, "L-BFGS-B": partial(peers.lbfgs, step=1.5e-8, central=False)}
    solvers |= {"CMA-ES": peers.cma_es} if workers > 1 else {}
    problems = [one for one in smooth_problems() if one.name in names]
    return {
        name: [peers.rounds_needed(solver, one, workers, limit(workers)) for one in problems]
        for name, solver in solvers.items()
    }


def fit_peers(workers: int, names: set[str]) -> Rounds:
    solvers = {f"SciPy, step {s:g}": partial(fitting.scipy_trf, step=s) for s in fits.STEPS[1:]}
    cases = [fitting.calibration(one) for one in calibrations() if one.name in names]
    return {
        name: fits.needed(solver, cases, workers, limit(workers))
        for name, solver in (solvers | {"DFO-LS": fitting.dfo_ls}).items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="every 8th problem")
    parser.add_argument("--only", choices=["smooth", "rough", "fits"])
    options = parser.parse_args()
    every = 8 if options.quick else 1
    warnings.simplefilter("ignore")
    for title, load, others in (
        ("smooth", lambda: [one for one in smooth_cases() if not is_rough(one.name)], smooth_peers),
        ("rough", lambda: [one for one in smooth_cases() if is_rough(one.name)], smooth_peers),
        ("fits", fit_cases, fit_peers),
    ):
        if options.only not in (None, title):
            continue
        cases = load()[::every]
        names = {case.name for case in cases}
        print(
            f"{title}, {len(cases)} problems: solved, rounds to the minimum, to the end; best peer"
        )
        for workers in WORKERS:
            score = partial(fits.mean, limit=limit(workers))
            reached, ended = zip(*(ours(case, workers) for case in cases), strict=True)
            name, theirs = min(others(workers, names).items(), key=lambda pair: score(pair[1]))
            own = f"{sum(map(math.isfinite, ended)):4}{score(reached):7.1f}{score(ended):7.1f}"
            peer = f"{sum(map(math.isfinite, theirs)):4}{score(theirs):7.1f}  {name}"
            print(f"  {workers:3} workers{own}   |{peer}", flush=True)


if __name__ == "__main__":
    main()
