"""What `minimize` with one worker costs on a trivial function, as a ratio to SciPy's Nelder-Mead.

The two take turns, and each one's least CPU time counts, so other work on the machine hardly shows.
Then what it costs to start four workers, as a ratio to four interpreters that import NumPy.
"""

import argparse
import subprocess
import sys
import time
from functools import partial

import numpy as np
from scipy import optimize

from nmservice import minimize


def squares(x):
    return x @ x


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


PROBLEMS = {
    "Squares, 1 variable": (squares, [1.0], None),
    "Rosenbrock": (rosenbrock, [-1.2, 1], None),
    "Rosenbrock, bounds": (rosenbrock, [-1.2, 1], [(-2, 2)] * 2),
    "Squares, 5 variables": (squares, np.arange(1.0, 6), None),
    "Squares, 20 variables": (squares, np.arange(1.0, 21), None),
}
SOLVERS = {
    "SciPy": partial(optimize.minimize, method="Nelder-Mead"),
    "preset": partial(minimize, preset="scipy"),
    "default": minimize,
}


def measure(fun, x0, bounds, repeats):
    """Each solver's seconds for the whole call, and its evaluations."""
    seconds, evaluations = dict.fromkeys(SOLVERS, np.inf), {}
    for _ in range(repeats):
        for name, solve in SOLVERS.items():
            began = time.process_time()
            evaluations[name] = solve(fun, x0, bounds=bounds).nfev
            seconds[name] = min(seconds[name], time.process_time() - began)
    return seconds, evaluations


WITH_WORKERS = """
import time
from nmservice import minimize

began = time.perf_counter()
minimize(lambda x: x @ x, [1.0, 2, 3, 4, 5], workers=4, maxfev=30)
print(time.perf_counter() - began)
"""


def starting(repeats):
    """The least seconds of a script's first call with workers, and of the bare interpreters."""
    ours = bare = np.inf
    for _ in range(repeats):
        ours = min(ours, float(subprocess.check_output([sys.executable, "-c", WITH_WORKERS])))
        began = time.perf_counter()
        for process in [subprocess.Popen([sys.executable, "-c", "import numpy"]) for _ in range(4)]:
            process.wait()
        bare = min(bare, time.perf_counter() - began)
    return ours, bare


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    repeats = 5 if parser.parse_args().quick else 40
    print("| Problem | SciPy, ms | `scipy` preset | Default | Default, for each evaluation |")
    print("|---|---|---|---|---|")
    for name, problem in PROBLEMS.items():
        seconds, evaluations = measure(*problem, repeats)
        preset, default = (seconds[solver] / seconds["SciPy"] for solver in ("preset", "default"))
        each = default * evaluations["SciPy"] / evaluations["default"]
        ratios = f"{preset:.1f} | {default:.1f} | {each:.1f}"
        print(f"| {name} | {1000 * seconds['SciPy']:.1f} | {ratios} |")
    ours, bare = starting(repeats // 4)
    print(f"30 evaluations on 4 workers: {ours:.2f} s, {ours / bare:.1f} times the interpreters")


if __name__ == "__main__":
    main()
