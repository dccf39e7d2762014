"""Jobs that declare `noise: random`, on turned bowls of 2 to 4 variables with noise of deviation 1.

The noise depends on the point as well as the seed, so sharing seeds between points gains nothing.
"""

import argparse
from typing import NamedTuple

import numpy as np

from benchmarks.jobs import run
from benchmarks.minima import draw

FLOOR = 10


class Ending(NamedTuple):
    excess: float
    """The true value at the answer, above the minimum."""
    miss: float
    """The reported value less the true one, in standard errors."""
    runs: float
    """For each variable."""
    converged: bool


def solve(seed: int, method: str = "quadratic") -> Ending:
    random, size = np.random.default_rng(seed), 2 + seed % 3
    turn = np.linalg.qr(random.normal(size=(size, size)))[0] * random.uniform(0.5, 2, (size, 1))
    best, start = random.uniform(-3, 3, size), random.uniform(3, 8, size)

    def excess(x: np.ndarray) -> float:
        return float(np.sum((turn @ (x - best)) ** 2))

    spec = {"x0": start.tolist(), "objective": {"function": "model:f"}, "noise": "random"}
    job = run(
        spec | {"method": method, "seed": seed},
        lambda x, seed: FLOOR + excess(x) + draw(np.append(x, seed)),
    )
    assert job.best and job.best.standard_error and job.stop
    true = excess(np.array(job.best.x))
    miss = (job.best.f - FLOOR - true) / job.best.standard_error
    return Ending(true, miss, job.progress.runs / size, job.stop.converged)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="6 seeds, not 150")
    seeds = range(6 if parser.parse_args().quick else 150)
    for method in "quadratic", "nelder-mead":
        excess, miss, runs, converged = np.array([solve(seed, method) for seed in seeds]).T
        print(f"{method}: {converged.sum():.0f} of {len(seeds)} converged")
        print(f"  above the minimum: median {np.median(excess):.2f}, most {excess.max():.2f}")
        print(f"  runs a variable: median {np.median(runs):.0f}, most {runs.max():.0f}")
        covered = np.mean(np.abs(miss) <= 2)
        print(f"  best.f is off by {miss.mean():+.2f} standard errors; two cover {covered:.0%}")


if __name__ == "__main__":
    main()
