"""What the service costs for each evaluation, beside a trial of Optuna on SQLite.

Both minimize a trivial function of five variables, one point at a time, and commit each value to
a SQLite file in the same folder. Optuna has its cheapest sampler, and no server or worker to cross.
"""

import statistics
import sys
import tempfile
import time
from pathlib import Path

import optuna

from tests.servers import Server

MODEL = "def f(x):\n    return float((x * x * range(1, 6)).sum())\n"


def service_seconds(server: Server, evaluations: int) -> float:
    began = time.perf_counter()
    job = server.run(
        {
            "x0": [1, 2, 3, 4, 5],
            "objective": {"type": "python", "function": "model:f"},
            "files": {"model.py": MODEL},
            "stop": {"max_evaluations": evaluations, "x_tolerance": 0, "f_tolerance": 0},
            "evaluation": {"lookahead": False, "max_parallel": 1},
        }
    )
    return (time.perf_counter() - began) / job["progress"]["runs"]


def optuna_seconds(folder: Path, trials: int) -> float:
    def objective(trial: optuna.Trial) -> float:
        return sum(i * trial.suggest_float(f"x{i}", -5, 5) ** 2 for i in range(1, 6))

    sampler = optuna.samplers.RandomSampler(seed=0)
    study = optuna.create_study(storage=f"sqlite:///{folder}/optuna.db", sampler=sampler)
    began = time.perf_counter()
    study.optimize(objective, n_trials=trials)
    return (time.perf_counter() - began) / trials


def main(quick: bool) -> None:
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    with tempfile.TemporaryDirectory() as name, Server(Path(name), workers=2) as server:
        service_seconds(server.start(), 20)
        pairs = [
            (service_seconds(server, 1000), optuna_seconds(Path(name), 100))
            for _ in range(1 if quick else 5)
        ]
    ours, theirs = map(statistics.median, zip(*pairs, strict=True))
    print(f"nmservice {ours * 1e3:.1f} ms, Optuna {theirs * 1e3:.1f} ms: {ours / theirs:.2f} times")


if __name__ == "__main__":
    main("--quick" in sys.argv)
