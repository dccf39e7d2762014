"""How many problems each optimizer solves within so many rounds of 8 simultaneous evaluations.

A problem is solved once a value leaves at most 1e-5 of the gap between the start and the minimum.
Time is simulated, so the figures do not depend on the machine's speed.
"""

import argparse
import json
import math
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import peers
from benchmarks.plots import plot
from benchmarks.problems import Problem, bbob, more_wild
from nmservice.coordinator.coordinator import Coordinator
from nmservice.pools.virtual import VirtualPool
from nmservice.spec.job import JobSpec
from nmservice.store.store import Store
from nmworker.outcomes import from_value

WORKERS = 8
LIMITS = (25, 50, 100)
SETS: dict[str, Callable[[], list[Problem]]] = {
    "smooth": partial(more_wild, "smooth"),
    "rounded": partial(more_wild, "rounded"),
    "noisy": partial(more_wild, "noisy"),
    "bbob": bbob,
}
Solver = Callable[[Problem], float]
Needed = list[list[float]]
"""The rounds for each setting of a solver and each problem. Infinity where it failed."""


def ours(method: str, lookahead: bool, seed: int, problem: Problem) -> float:
    """Run a job through the coordinator. Each evaluation takes one virtual second: one round."""
    spec = {
        "x0": problem.start.tolist(),
        "objective": "0",
        "method": method,
        "seed": seed,
        "stop": {"target": problem.target(), "max_seconds": LIMITS[-1] + 0.5},
        "evaluation": {"lookahead": lookahead},
    }
    pool = VirtualPool(lambda _, run: from_value(problem.function(np.array(run.x))), WORKERS)
    with Store() as store:
        name = store.jobs.add(JobSpec.model_validate(spec)).id
        Coordinator(store, pool).run_until_idle()
        job = store.jobs.get(name)
    assert job.stop
    return math.ceil(job.timing.seconds - 1e-6) if job.stop.reason == "target" else math.inf


def peer(optimize: Callable[..., None], **options: Any) -> Solver:
    return partial(
        peers.rounds_needed, partial(optimize, **options), workers=WORKERS, limit=LIMITS[-1]
    )


def solvers(rough: bool = False, seed: int = 0) -> dict[str, list[Solver]]:
    """One with several settings is given the best of them at each limit."""
    wide = [(step, central) for step in (1e-4, 1e-3, 1e-2) for central in (False, True)]
    differences = wide if rough else [(1.5e-8, False)]
    return {
        "quadratic": [partial(ours, "quadratic", False, seed)],
        "nelder-mead with lookahead": [partial(ours, "nelder-mead", True, seed)],
        "L-BFGS-B": [peer(peers.lbfgs, step=s, central=c) for s, c in differences],
        "CMA-ES": [peer(peers.cma_es)],
        "NOMAD": [peer(peers.nomad)],
        "parallel Nelder-Mead": [peer(peers.parallel_nelder_mead)],
        "BOBYQA": [peer(peers.bobyqa)],
        "SciPy Nelder-Mead": [peer(peers.scipy_nelder_mead)],
    }


def measure(settings: list[Solver], problems: list[Problem], kept: Path | None) -> Needed:
    if kept and kept.exists():
        return list(json.loads(kept.read_text()))
    needed = [[solve(problem) for problem in problems] for solve in settings]
    if kept:
        kept.parent.mkdir(parents=True, exist_ok=True)
        kept.write_text(json.dumps(needed))
    return needed


def solved(needed: Needed, limit: int) -> int:
    return max(sum(rounds <= limit for rounds in setting) for setting in needed)


def draw(results: dict[str, dict[str, Needed]]) -> None:
    limits = range(0, LIMITS[-1] + 1, 5)
    with plot("rounds", len(results), size=(10, 3.4), sharey=True) as axes:
        for panel, (title, rows) in zip(axes, results.items(), strict=True):
            for name, needed in rows.items():
                shares = [100 * solved(needed, limit) / len(needed[0]) for limit in limits]
                panel.plot(limits, shares, label=name, linewidth=2.5 if name == "quadratic" else 1)
            panel.set(title=title, xlabel="rounds", ylim=(0, 100))
        axes[0].set_ylabel("problems solved (%)")
        axes[0].figure.legend(
            *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4
        )


def main() -> None:
    names = list(solvers())
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="every 9th problem, no NOMAD, no plot")
    parser.add_argument("--only", nargs="+", choices=names, help="run only these")
    parser.add_argument("--seed", type=int, default=0, help="for our own methods")
    parser.add_argument("--keep", type=Path, help="a folder of results to reuse and add to")
    options = parser.parse_args()
    chosen = options.only or [name for name in names if not (options.quick and name == "NOMAD")]
    warnings.simplefilter("ignore")

    results: dict[str, dict[str, Needed]] = {}
    for title, load in SETS.items():
        problems, results[title] = load()[:: 9 if options.quick else 1], {}
        print(f"{title}: of {len(problems)}, solved within {' / '.join(map(str, LIMITS))} rounds")
        for name in chosen:
            settings = solvers(title in ("rounded", "noisy"), options.seed)[name]
            file = f"{title} {len(problems)} {name} {options.seed}.json"
            needed = measure(settings, problems, options.keep and options.keep / file)
            results[title][name] = needed
            counts = " / ".join(f"{solved(needed, limit):2}" for limit in LIMITS)
            print(f"  {name:28}{counts}", flush=True)
    if not (options.quick or options.only or options.seed):
        draw(results)


if __name__ == "__main__":
    main()
